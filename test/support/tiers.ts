/** Whether to run the slow cases that only widen a test which always runs. */
export const THOROUGH = Boolean(process.env.OUTRIDER_TEST_THOROUGH);
