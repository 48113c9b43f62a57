/** What a command is, and what commands share. */
import type { Config } from "../config/config.ts";
import { loadConfig } from "../config/load.ts";
import { expected, inField } from "../lib/errors.ts";
import { inPieces } from "../lib/pieces.ts";
import { printable, printableJson } from "../lib/printable.ts";

export interface Arguments {
  /** A boolean option reads `true`; the others are text. */
  options: Record<string, string | string[] | boolean | undefined>;
  operand: string | undefined;
  secondOperand?: string;
}

/** For a command that cannot do without one. */
export function operandOf({ operand }: Arguments): string {
  if (operand === undefined) throw new UsageError("an argument is missing");
  return operand;
}

export function fileOperand(args: Arguments): string {
  const file = operandOf(args);
  // Not quoted: it may be a URL with a password.
  if (/^[a-z]{2,}:|^-?$/i.test(file)) throw new UsageError("expected the path of a file");
  return file;
}

/** The parser, the usage line and `--help` are all made from these. */
export interface Option {
  /** What its value is called. Without one, it is a switch. */
  value?: string;
  help: string;
  required?: boolean;
  /** It may be given several times. */
  repeats?: boolean;
}

export interface Command {
  summary: string;
  /** As the usage line shows it, in brackets if it may be left out. */
  operand?: string;
  options?: Record<string, Option>;
  /** Without the program's name. */
  examples: string[];
  /** Gives the exit code. */
  run(args: Arguments): Promise<number>;
}

/** Exit code 2, with the command's usage as a hint. */
export class UsageError extends Error {}

/** How the user started us, for hints that can be pasted. */
export function program(): string {
  const underTask = Deno.env.get("npm_config_user_agent")?.startsWith("deno/");
  // Under npx, Deno itself is not on the user's PATH.
  const underNpx = Deno.env.get("npm_command") === "exec" && Deno.mainModule.endsWith("/main.ts");
  if (underNpx) return `npx -y deno@${Deno.version.deno} task cli`;
  const asService = Deno.env.has("STATE_DIRECTORY") || Deno.env.has("SUDO_USER");
  return underTask ? "deno task cli" : `${asService ? "sudo " : ""}lambdaiot-discovery`;
}

let loaded: Config | undefined;

/** The settings. The first call also tells of what in them is probably not meant. */
export function settings(): Config {
  if (loaded) return loaded;
  loaded = loadConfig();
  for (const warning of loaded.warnings) complain(`warning: ${warning}`);
  return loaded;
}

/** An option's value as `parse` reads it; undefined if it is not given. */
export function option<T>(
  { options }: Arguments,
  name: string,
  parse: (text: string) => T,
): T | undefined {
  const given = options[name];
  if (given === undefined) return undefined;
  return inField(`--${name}`, UsageError, () => parse(String(given)));
}

/** As {@link option}, for one that repeats. */
export function optionList<T>(
  { options }: Arguments,
  name: string,
  parse: (text: string) => T,
): T[] | undefined {
  const given = options[name];
  if (!Array.isArray(given)) return undefined;
  return given.map((text) => inField(`--${name}`, UsageError, () => parse(text)));
}

export function count(args: Arguments, name: string, most: number): number {
  const parse = (text: string): number =>
    /^\d+$/.test(text) && +text <= most ? +text : expected(`a whole number up to ${most}`, text);
  return option(args, name, parse) ?? 1;
}

export function print(line: string): void {
  console.log(printable(line));
}

export function printJson(value: unknown): void {
  console.log(printableJson(value, 2));
}

/** For lines that are safe to print, each with its line break. */
export async function printLines(lines: AsyncIterable<string>): Promise<void> {
  for await (const piece of inPieces(lines)) console.log("%s", piece.slice(0, -1));
}

/** One array, an item a line, printed as it is read. */
export function printJsonList(items: AsyncIterable<unknown>): Promise<void> {
  async function* lines(): AsyncGenerator<string> {
    let previous: string | undefined;
    for await (const item of items) {
      yield previous === undefined ? "[\n" : `${previous},\n`;
      previous = printableJson(item);
    }
    yield previous === undefined ? "[]\n" : `${previous}\n]\n`;
  }
  return printLines(lines());
}

/** What a command has done: `json` under `--json`, else the line. */
export function report({ options }: Arguments, json: unknown, line: string): number {
  if (options.json) printJson(json);
  else print(line);
  return 0;
}

export function complain(line: string): void {
  console.error(printable(line));
}

/** `-` is standard input. */
export async function readInput(path: string): Promise<Uint8Array> {
  if (path === "-") return await new Response(Deno.stdin.readable).bytes();
  return await Deno.readFile(path).catch((error) => {
    const why = error instanceof Deno.errors.NotFound
      ? `no such file (the working directory is ${Deno.cwd()})`
      : error.message;
    throw new UsageError(`cannot read ${path}: ${why}`, { cause: error });
  });
}
