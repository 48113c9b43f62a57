/** From the command line to an exit code: 0 done, 1 failed, 2 wrong usage or settings. */
import { parseArgs } from "node:util";
import manifest from "../../deno.json" with { type: "json" };
import { ConfigError } from "../config/config.ts";
import { messageOf } from "../lib/errors.ts";
import { type Arguments, type Command, complain, program, UsageError } from "./command.ts";
import { COMMANDS } from "./commands.ts";

export async function main(argv: string[]): Promise<number> {
  const [name = "run", ...rest] = argv[0] === "--" ? argv.slice(1) : argv;
  const wantsHelp = argv.some((arg) => arg === "--help" || arg === "-h") || name === "help";
  const command = lookUp(name === "help" ? rest[0] : name);
  try {
    if (wantsHelp) console.log(help(command));
    else if (argv.includes("--version")) console.log(`lambdaiot-discovery ${manifest.version}`);
    else if (command) return await command.run(parse(command, rest));
    else throw new UsageError(`unknown command "${name}"${suggestion(name)}`);
    return 0;
  } catch (error) {
    const lines = error instanceof ConfigError ? error.problems : [messageOf(error)];
    for (const line of lines) complain(`error: ${line}`);
    if (error instanceof UsageError) complain(`usage: ${program()} ${command?.usage ?? "--help"}`);
    return error instanceof UsageError || error instanceof ConfigError ? 2 : 1;
  }
}

function lookUp(name = ""): Command | undefined {
  return Object.hasOwn(COMMANDS, name) ? COMMANDS[name] : undefined;
}

function suggestion(typed: string): string {
  const near = Object.keys(COMMANDS).find((name) => name.slice(0, 3) === typed.slice(0, 3));
  return near ? `; did you mean "${near}"?` : "";
}

function parse(command: Command, given: string[]): Arguments {
  // The parser would take the value in `--sort -name` for an option.
  const at = given.slice(0, -1).indexOf("--sort");
  const args = at < 0 ? given : given.toSpliced(at, 2, `--sort=${given[at + 1]}`);
  let parsed;
  try {
    parsed = parseArgs({ args, options: command.options, allowPositionals: true });
  } catch (error) {
    throw new UsageError(messageOf(error).split(/\.\s/)[0], { cause: error });
  }
  const { values, positionals } = parsed;
  // Not quoted: a stray argument may be a URL with a password.
  if (positionals.length > (command.takesOperand ? 1 : 0)) {
    throw new UsageError("too many arguments");
  }
  return { options: values as Arguments["options"], operand: positionals[0] };
}

function help(command: Command | undefined): string {
  if (command) return `${command.summary}.\n\nUsage: ${program()} ${command.usage}`;
  return [
    "Keeps a database in step with the devices that announce themselves over MQTT.",
    "",
    `Usage: ${program()} [COMMAND] [--help] [--version]`,
    "",
    ...Object.entries(COMMANDS).map(([name, { summary }]) => `  ${name.padEnd(10)}${summary}`),
    "",
    "DEVICE is an id, a MAC, an exact name or the start of an id.",
    "Settings come from the environment, then from .env in the working directory.",
  ].join("\n");
}
