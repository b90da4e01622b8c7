/** Whether to run the slow cases that CI has no time for. */
export const THOROUGH = Boolean(process.env.OUTRIDER_TEST_THOROUGH);
