// Evaluates a drift model that the daemon has fitted.

const radians = (degrees) => (degrees * Math.PI) / 180;
const TERMS = {
  1: () => 1,
  T: (celsius) => celsius,
  "T^2": (celsius) => celsius ** 2,
  z: (_, degrees) => degrees,
  "sin z": (_, degrees) => Math.sin(radians(degrees)),
  "cos z": (_, degrees) => Math.cos(radians(degrees)),
};

export function predict({ terms, coefficients }, axis, { temperature_c, zenith_angle_deg }) {
  const parts = terms.map(
    (term, index) => coefficients[axis][index] * TERMS[term](temperature_c, zenith_angle_deg),
  );
  return parts.reduce((sum, part) => sum + part);
}
