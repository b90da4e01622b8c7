import { OutriderError } from '../../errors.js';
import { isJsonObject, type Json, showValue } from '../files.js';
import type { Activation } from './architecture.js';

/** Our activations, by their names in transformers. */
const ACTIVATIONS = new Map<unknown, Activation>([
  ['relu', 'relu'],
  ['silu', 'silu'],
  ['swish', 'silu'],
  ['gelu', 'gelu'],
  ['gelu_new', 'gelu-tanh'],
  ['gelu_fast', 'gelu-tanh'],
  ['gelu_pytorch_tanh', 'gelu-tanh'],
]);

/** The limit for `smallCount`. It is far more layers, heads or channels in a head than any model has. */
const MAX_SMALL_COUNT = 4096;

/**
 * Typed access to config.json, or to an object within it. A field that is null counts as absent.
 *
 * A reader returns its `fallback` if the field is absent, and a field with no fallback is required. Give the default
 * that the model's config class has in transformers. Every error names the model, the field and its value.
 */
export class Config {
  constructor(
    private readonly model: string,
    private readonly fields: Json,
    private readonly file = 'config.json',
  ) {}

  /** A copy with these fields in place of its own. */
  with(fields: Json): Config {
    return new Config(this.model, { ...this.fields, ...fields }, this.file);
  }

  /** A copy with these fields wherever it does not mention them, for a family whose defaults are not Llama's. */
  withDefaults(fields: Json): Config {
    return new Config(this.model, { ...fields, ...this.fields }, this.file);
  }

  /** Returns a field as it is, unchecked, or undefined if it is absent. */
  get(field: string): unknown {
    return this.fields[field] ?? undefined;
  }

  /** Whether the field is there at all, even as null. */
  mentions(field: string): boolean {
    return field in this.fields;
  }

  /** Reads a field that holds an object, such as `rope_scaling`. Returns undefined if it is absent. */
  section(field: string): Config | undefined {
    const value = this.get(field);
    if (value === undefined) return undefined;
    if (!isJsonObject(value)) throw this.invalid(field, 'an object');
    return new Config(this.model, value, this.file);
  }

  /** Reads a positive, finite number, such as a norm's epsilon. */
  number(field: string, fallback?: number): number {
    const value = this.get(field) ?? fallback;
    if (typeof value !== 'number' || value <= 0 || value === Infinity) throw this.invalid(field, 'a positive number');
    return value;
  }

  /** Reads a positive whole number, such as a width. */
  count(field: string, fallback?: number): number {
    const value = this.number(field, fallback);
    if (!Number.isSafeInteger(value)) throw this.invalid(field, 'a whole number');
    return value;
  }

  /**
   * Reads a count of layers, of heads, or of a head's channels. Such counts take memory before any tensor has been
   * checked against them, so they are bounded.
   */
  smallCount(field: string, fallback?: number): number {
    const value = this.count(field, fallback);
    if (value > MAX_SMALL_COUNT) throw this.invalid(field, `at most ${MAX_SMALL_COUNT}`);
    return value;
  }

  /** Reads a small count that must divide `total`. */
  divisor(field: string, total: number, fallback?: number): number {
    const value = this.smallCount(field, fallback);
    if (total % value !== 0) throw this.invalid(field, `a divisor of ${total}`);
    return value;
  }

  /** Reads a list of at least one whole number from 0 up. Returns undefined if the field is absent. */
  indexes(field: string): number[] | undefined {
    const value = this.get(field);
    if (value === undefined) return undefined;
    if (Array.isArray(value) && value.length > 0 && value.every((n) => Number.isSafeInteger(n) && n >= 0)) return value;
    throw this.invalid(field, 'a list of whole numbers');
  }

  /** Reads a list of at least `length` values of any kind. Returns undefined if the field is absent. */
  list(field: string, length = 0): unknown[] | undefined {
    const value = this.get(field);
    if (value === undefined || (Array.isArray(value) && value.length >= length)) return value;
    throw this.invalid(field, `a list of ${length} values`);
  }

  /** Reads a list of exactly `length` positive numbers. */
  numbers(field: string, length: number): number[] {
    const value = this.list(field);
    if (value?.length === length && value.every((n) => typeof n === 'number' && n > 0)) return value as number[];
    throw this.invalid(field, `a list of ${length} positive numbers`);
  }

  /** Reads true or false. */
  flag(field: string, fallback: boolean): boolean {
    const value = this.get(field) ?? fallback;
    if (typeof value !== 'boolean') throw this.invalid(field, 'true or false');
    return value;
  }

  /** Reads an activation by its name in transformers, such as `gelu_new`. `fallback` is such a name too. */
  activation(field: string, fallback: string): Activation {
    const activation = ACTIVATIONS.get(this.get(field) ?? fallback);
    if (!activation) throw this.unsupported(field);
    return activation;
  }

  /**
   * Throws unless each of these fields is absent or has the value given; `undefined` means that it must be absent. Use
   * it for every setting that changes the model's arithmetic in a way that `Architecture` cannot describe.
   */
  only(supported: Json): void {
    for (const [field, value] of Object.entries(supported)) {
      if ((this.get(field) ?? value) !== value) throw this.unsupported(field);
    }
  }

  /** Returns the error to throw for a value that we cannot run. `advice` is appended, so start it with "; ". */
  unsupported(field: string, advice = ''): OutriderError {
    const value = showValue(this.get(field) ?? null);
    return new OutriderError('UNIMPLEMENTED', `${this.model}: ${field} ${value} is not supported${advice}`);
  }

  private invalid(field: string, expected: string): OutriderError {
    const value = showValue(this.get(field));
    return new OutriderError(
      'DATA_LOSS',
      `${this.model}: ${field} in ${this.file} must be ${expected}, but is ${value}`,
    );
  }
}
