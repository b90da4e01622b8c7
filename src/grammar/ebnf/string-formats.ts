// The values of JSON Schema's `format`. Each pattern allows only valid strings, though not every valid one.

const YEAR = '[0-9]{4}';
const LEAP_YEAR = '([0-9]{2}(0[48]|[2468][048]|[13579][26])|([02468][048]|[13579][26])00)';
const DAY_OF_ANY_YEAR = '((0[1-9]|1[0-2])-(0[1-9]|1[0-9]|2[0-8])|(0[13-9]|1[0-2])-(29|30)|(0[13578]|1[02])-31)';
const DATE = `(${YEAR}-${DAY_OF_ANY_YEAR}|${LEAP_YEAR}-02-29)`;
const HOUR_AND_MINUTE = '([01][0-9]|2[0-3]):[0-5][0-9]';
const TIME = `${HOUR_AND_MINUTE}:[0-5][0-9](\\.[0-9]{1,6})?(Z|[+-]${HOUR_AND_MINUTE})`;

const COUNT = '[0-9]{1,9}';
const DURATION_TIME = `T(${COUNT}H(${COUNT}M(${COUNT}S)?)?|${COUNT}M(${COUNT}S)?|${COUNT}S)`;
const DURATION_DATE = `(${COUNT}Y(${COUNT}M(${COUNT}D)?)?|${COUNT}M(${COUNT}D)?|${COUNT}D)`;

const LABEL = '[A-Za-z0-9]([A-Za-z0-9-]{0,29}[A-Za-z0-9])?';
const HOST = `${LABEL}(\\.${LABEL}){0,6}`;
const OCTET = '(25[0-5]|2[0-4][0-9]|1[0-9]{2}|[1-9]?[0-9])';
const HEX = '[0-9a-fA-F]';
const GROUP = `${HEX}{1,4}`;
const GROUPS = `(${GROUP}(:${GROUP}){0,2})?`;
const IN_PATH = "([A-Za-z0-9._~!$&'()*+,;=:@/-]|%[0-9A-F]{2})";
const ORIGIN = `[a-z][a-z0-9]{0,15}://${HOST}(:[0-9]{1,4})?`;
const URI = `${ORIGIN}(/${IN_PATH}*)?(\\?${IN_PATH}*)?(#${IN_PATH}*)?`;
/** A URI of under 512 characters, which is for a schema that limits its length, as pydantic's `HttpUrl` does. */
const SHORT_URI = `${ORIGIN}(/[A-Za-z0-9._~!$&'()*+,;=:@/?-]{0,256})?`;

/** The formats that are enforced, as regular expressions for a whole string. */
export const FORMAT_PATTERNS = new Map(
  Object.entries({
    date: DATE,
    time: TIME,
    'date-time': `${DATE}T${TIME}`,
    duration: `P(${DURATION_DATE}(${DURATION_TIME})?|${DURATION_TIME}|${COUNT}W)`,
    email: `[A-Za-z0-9_+-]{1,20}(\\.[A-Za-z0-9_+-]{1,20}){0,2}@(${LABEL}\\.){1,4}[A-Za-z]{2,24}`,
    hostname: HOST,
    ipv4: `${OCTET}(\\.${OCTET}){3}`,
    ipv6: `(${GROUP}(:${GROUP}){7}|${GROUPS}::${GROUPS})`,
    uri: URI,
    uuid: `${HEX}{8}(-${HEX}{4}){3}-${HEX}{12}`,
    // This name is pydantic's.
    uuid4: `${HEX}{8}-${HEX}{4}-4${HEX}{3}-[89abAB]${HEX}{3}-${HEX}{12}`,
  }).map(([name, pattern]) => [name, `^${pattern}$`]),
);

export function patternOfFormat(format: string, maxLength: number): string | undefined {
  return format === 'uri' && maxLength < Infinity ? `^${SHORT_URI}$` : FORMAT_PATTERNS.get(format);
}

/** The standard's other formats. A name that the standard does not have, such as `password`, is only a note. */
export const UNENFORCED_FORMATS = new Set([
  'idn-email',
  'idn-hostname',
  'iri',
  'iri-reference',
  'json-pointer',
  'regex',
  'relative-json-pointer',
  'uri-reference',
  'uri-template',
]);
