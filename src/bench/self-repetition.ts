/**
 * Returns the READER paper's self-repetitiveness: the response's length over the steps needed to write it,
 * if one step copies any run of tokens from the prompt or from the response so far. A text with no repeats
 * scores 1, and a loop scores high.
 */
export function selfRepetition(prompt: readonly number[], response: readonly number[]): number {
  const longestRun = (source: readonly number[], at: number) => {
    let longest = 0;
    for (let from = 0; from < source.length; from++) {
      let length = 0;
      while (from + length < source.length && source[from + length] === response[at + length]) length++;
      longest = Math.max(longest, length);
    }
    return longest;
  };
  let steps = 0;
  for (let at = 0; at < response.length; steps++)
    at += Math.max(1, longestRun(prompt, at), longestRun(response.slice(0, at), at));
  return response.length / steps;
}
