// A value from the archive that a tab needs while it is shown.

import { change, isLive } from "./state.js";

const RETRY_MS = 3000;

/**
 * Returns a function that gives `{value, error}`, and loads again when its arguments change.
 * Until then it gives the old value, unless the first argument, which says what it is of, changed.
 */
export function loader(load) {
  const held = { key: null, subject: null, value: null, error: null, isLoading: false };
  return (subject, ...version) => {
    const key = JSON.stringify([subject, version]);
    if (held.subject !== subject) Object.assign(held, { subject, value: null, error: null });
    if (held.key !== key && !held.isLoading && isLive()) {
      Object.assign(held, { key, isLoading: true });
      const settle = (outcome) =>
        change(held, { isLoading: false, ...(held.subject === subject ? outcome : { key: null }) });
      load(subject).then(
        (value) => settle({ value, error: null }),
        (error) => {
          settle({ error: error.message });
          setTimeout(() => change(held, { key: null }), RETRY_MS);
        },
      );
    }
    return held;
  };
}
