/** Whether to run the slow cases that CI has no time for. */
export const THOROUGH = Boolean(process.env.OUTRIDER_TEST_THOROUGH);

/** These cases, to be spread into a list, but only in the thorough tier. */
export const thoroughly = (...cases) => (THOROUGH ? cases : []);
