import { setTimeout as sleep } from 'node:timers/promises';

/** It guesses nothing. Alone it writes one token over and over, slowly enough for a link to return meanwhile. */
export default () => ({ name: 'lone', expand: async () => [], decodeAlone: () => sleep(100, 77) });
