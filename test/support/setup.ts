import fc from 'fast-check';

fc.configureGlobal({ seed: 20_261 });

// The commands that a test starts run on the engine under test, if one is named.
if (process.env.OUTRIDER_TEST_ENGINE) process.env.OUTRIDER_ENGINE = process.env.OUTRIDER_TEST_ENGINE;
