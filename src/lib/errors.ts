/** One line for a person, whatever was thrown. */
export function messageOf(error: unknown): string {
  // A host name with several addresses fails with one error for each, and no message of its own.
  if (error instanceof AggregateError && !error.message) return messageOf(error.errors[0]);
  return error instanceof Error ? error.message || error.name : String(error);
}

export function expected(what: string, got?: string): never {
  throw new Error(`expected ${what}${got === undefined ? "" : `, got ${JSON.stringify(got)}`}`);
}

/** Runs `parse`. If that fails, throws a `Failure` that names the field before the cause. */
export function inField<T>(
  field: string,
  Failure: new (message: string, options: ErrorOptions) => Error,
  parse: () => T,
): T {
  try {
    return parse();
  } catch (cause) {
    throw new Failure(`${field}: ${messageOf(cause)}`, { cause });
  }
}
