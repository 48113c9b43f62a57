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
  const subject = name === "help" ? rest[0] : name;
  const command = lookUp(subject);
  try {
    if (wantsHelp) {
      const { commandHelp, programHelp } = await import("./help.ts");
      console.log(command ? commandHelp(subject, command) : programHelp());
    } else if (argv.includes("--version")) console.log(`lambdaiot-discovery ${manifest.version}`);
    else if (command) return await command.run(parse(command, rest));
    else throw new UsageError(`unknown command "${name}"${suggestion(name)}`);
    return 0;
  } catch (error) {
    const lines = error instanceof ConfigError ? error.problems : [messageOf(error)];
    for (const line of lines) complain(`error: ${line}`);
    if (error instanceof UsageError) {
      const { usage } = await import("./help.ts");
      if (command) complain(`usage: ${usage(name, command)}`);
      complain(`See ${program()} ${command ? `${name} ` : ""}--help`);
    }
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
  const known = command.options ?? {};
  // The parser would take the value in `--sort -name` or `--name "-18 °C"` for an option.
  const args: string[] = [];
  for (const arg of given) {
    const before = args.at(-1) ?? "";
    const isValue = /^-[^-]/.test(arg) && before.startsWith("--") && known[before.slice(2)]?.value;
    args.push(isValue ? `${args.pop()}=${arg}` : arg);
  }
  const options = Object.entries(known).map(([name, { value, repeats = false }]) =>
    [name, { type: value ? "string" : "boolean", multiple: repeats }] as const
  );
  let parsed;
  try {
    parsed = parseArgs({ args, options: Object.fromEntries(options), allowPositionals: true });
  } catch (error) {
    throw new UsageError(messageOf(error).split(/\.\s/)[0], { cause: error });
  }
  const { values, positionals } = parsed;
  // Not quoted: a stray argument may be a URL with a password.
  if (positionals.length > (command.operand?.split(" ").length ?? 0)) {
    throw new UsageError("too many arguments");
  }
  return {
    options: values as Arguments["options"],
    operand: positionals[0],
    secondOperand: positionals[1],
  };
}
