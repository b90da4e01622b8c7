/** Reads a coordinator's metrics. The function that it gives sums a metric's samples whose labels include some text. */
export async function scrape(url: string, key?: string): Promise<(name: string, label?: string) => number> {
  const headers: Record<string, string> = key ? { authorization: `Bearer ${key}` } : {};
  const lines = (await (await fetch(`${url}/metrics`, { headers })).text()).split('\n');
  return (name, label = '') =>
    lines
      .filter((line) => line.startsWith(`outrider_${name}{`) && line.includes(label))
      .reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
}
