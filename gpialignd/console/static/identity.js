// The operator's token and name.

const MAX_NAME_LENGTH = 64;

/** Moves the token out of the address bar, where it would be seen and copied. */
export function adoptToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!token) return;
  sessionStorage.setItem("token", token);
  history.replaceState(null, "", location.pathname);
}

export const hasToken = () => Boolean(sessionStorage.getItem("token"));
export const name = () => sessionStorage.getItem("name") ?? "";

/** Keeps only what the daemon takes in a name, so that no name can make an abort fail. */
export function rename(typed) {
  const printable = [...typed.replace(/\p{C}/gu, "").trim()];
  sessionStorage.setItem("name", printable.slice(0, MAX_NAME_LENGTH).join(""));
}

export function credentials() {
  return { token: sessionStorage.getItem("token") ?? "", name: name() || undefined };
}
