import os from 'node:os';

/**
 * Expands a leading `~`, and then variables, as Python's `expanduser` and `expandvars` do. No shell has done that for a
 * value from a Dockerfile, a unit file or an .env file. A variable that is not set stays as it is written.
 */
export function expandPath(value: string, env: NodeJS.ProcessEnv): string {
  const withHome = value.replace(/^~([^/\\]*)/, (written, user: string) =>
    user === '' || user === (env.USER ?? env.USERNAME) ? env.HOME || os.homedir() : written,
  );
  const variable = process.platform === 'win32' ? /\$\w+|\$\{[^}]*\}|%[^%]+%/g : /\$\w+|\$\{[^}]*\}/g;
  return withHome.replace(variable, (written) => env[written.replace(/[${}%]/g, '')] ?? written);
}
