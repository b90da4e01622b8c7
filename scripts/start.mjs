// `npm start`: sets the checkout up, then runs `outrider` with the arguments given, or its demo.
import fs from 'node:fs';

/** Our parent and, where the system tells, its parent: npm runs us through a shell. @type {() => string} */
function ancestors() {
  try {
    const status = fs.readFileSync(`/proc/${process.ppid}/status`, 'utf8');
    return /^Name:\s+\w*sh$/m.test(status) ? `${process.ppid} ${/^PPid:.*/m.exec(status)}` : `${process.ppid}`;
  } catch {
    return `${process.ppid}`;
  }
}

// Neither npm nor its shell passes on being killed, and the workers would outlive them.
const atStart = ancestors();
setInterval(() => ancestors() !== atStart && process.kill(process.pid, 'SIGTERM'), 500).unref();

await import('./setup.mjs');

// npm moves to the package's folder, but paths in the arguments are relative to where the user is.
process.chdir(process.env.INIT_CWD ?? '.');
if (process.argv.length === 2) process.argv.push('demo');
await import(new URL('../dist/cli/main.js', import.meta.url).href);
