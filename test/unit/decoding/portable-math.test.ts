import fc from 'fast-check';
import { expect, it } from 'vitest';
import { cos, exp, log, sin } from '../../../src/decoding/portable-math.js';

const portable = { cos, exp, log, sin };
const between = (min, max) =>
  fc.oneof(
    fc.double({ min, max, noNaN: true }),
    fc.nat(2 ** 30).map((n) => min + (max - min) * (n / 2 ** 30)),
  );

it.each([
  ['exp', between(-700, 700), (exact) => exact],
  ['log', between(Number.MIN_VALUE, 1e300), (exact) => exact],
  ['log', between(0.5, 2), (exact) => exact],
  ['sin', between(-1e6, 1e6), () => 1],
  ['cos', between(-1e6, 1e6), () => 1],
])("has a %s within a few units in the last place of Math's", (name, numbers, scaleOf) => {
  const isNear = (x) =>
    Math.abs(portable[name](x) - Math[name](x)) <= 4 * Number.EPSILON * Math.abs(scaleOf(Math[name](x)));
  fc.assert(fc.property(numbers, isNear), { numRuns: 3000 });
});

it("gives Math's results at the edges", () => {
  for (const x of [0, -Infinity, Infinity, Number.NaN, -800, 800, -744])
    expect(portable.exp(x), `${x}`).toBe(Math.exp(x));
  for (const x of [0, 1, -1, Infinity, Number.NaN]) expect(portable.log(x), `${x}`).toBe(Math.log(x));
});
