// How a vocabulary spells bytes.
import { isUtf8 } from 'node:buffer';
import type { Json } from '../files.js';

const isShown = (byte: number) => byte > 32 && (byte < 127 || (byte > 160 && byte !== 173));
/** Byte-level BPE writes these bytes as the characters from U+0100 on, and all others as themselves. */
const HIDDEN_BYTES = Array.from({ length: 256 }, (_, byte) => byte).filter((byte) => !isShown(byte));

const BYTE_CHARACTERS = Uint16Array.from({ length: 256 }, (_, byte) =>
  isShown(byte) ? byte : 256 + HIDDEN_BYTES.indexOf(byte),
);
const SHORT_WORD = 32;

/** Bytes as a byte-level vocabulary spells them, with one character for each. */
export function bytesToByteLevel(bytes: Buffer): string {
  const characters = Buffer.allocUnsafe(2 * bytes.length);
  for (let at = 0; at < bytes.length; at++) characters.writeUInt16LE(BYTE_CHARACTERS[bytes[at]!]!, 2 * at);
  return characters.toString('utf16le');
}

/** A text's bytes as a byte-level vocabulary spells them. */
export function toByteLevel(text: string): string {
  // Most words are short and in ASCII, and spelling those by hand is several times as quick.
  let spelt = '';
  while (text.length <= SHORT_WORD && text.charCodeAt(spelt.length) < 128)
    spelt += String.fromCharCode(BYTE_CHARACTERS[text.charCodeAt(spelt.length)]!);
  return spelt.length === text.length ? spelt : bytesToByteLevel(Buffer.from(text));
}

function byteLevel(token: string): Buffer {
  return Buffer.from(
    [...token].map((character) => HIDDEN_BYTES[character.charCodeAt(0) - 256] ?? character.charCodeAt(0)),
  );
}

function sentencePiece(token: string): Buffer {
  const byte = /^<0x([\dA-F]{2})>$/.exec(token)?.[1];
  return byte ? Buffer.from(byte, 'hex') : Buffer.from(token.replaceAll('▁', ' '));
}

/** Returns the function that gives a token's bytes, for a tokenizer.json. */
export function spellingOf(definition: Json): (token: string) => Buffer {
  return JSON.stringify(definition.decoder ?? null).includes('"ByteLevel"') ? byteLevel : sentencePiece;
}

/** A token's text, or `bytes:\x…` if the token is only part of a character. */
export function tokenName(bytes: Buffer): string {
  return isUtf8(bytes) ? bytes.toString() : `bytes:${bytes.toString('hex').replace(/../g, '\\x$&')}`;
}
