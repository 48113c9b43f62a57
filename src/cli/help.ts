/** What `--help` prints. */
import { type Command, type Option, program } from "./command.ts";
import { COMMANDS } from "./commands.ts";
import { formatTable, terminalWidth, wrapped } from "./table.ts";

const DEVICE = "DEVICE is an id, a MAC, a name or the start of an id.";

/** Help is for people, even through a pipe. */
const COLUMNS = Math.min(terminalWidth(), 80);

function spelt(name: string, { value }: Option): string {
  return value ? `--${name} ${value}` : `--${name}`;
}

export function usage(name: string, { operand, options = {} }: Command): string {
  const all = Object.entries(options);
  const required = all.filter(([, option]) => option.required).map((entry) => spelt(...entry));
  const optional = all.length > required.length ? "[OPTIONS]" : undefined;
  return [program(), name, operand, ...required, optional].filter(Boolean).join(" ");
}

export function commandHelp(name: string, command: Command): string {
  const { summary, operand, options = {}, examples } = command;
  const rows = Object.entries(options).map((
    [name, option],
  ) => [`  ${spelt(name, option)}`, option.help]);
  return [
    `${summary}.`,
    `Usage: ${usage(name, command)}`,
    operand?.includes("DEVICE") && wrapped("", `${DEVICE} Give either that or filters.`, COLUMNS),
    rows.length > 0 && `Options:\n${formatTable(rows, COLUMNS)}`,
    `For example:\n${examples.map((line) => `  ${program()} ${line}`).join("\n")}`,
  ].filter(Boolean).join("\n\n");
}

export function programHelp(): string {
  return [
    "Keeps a database in step with the devices that announce themselves over MQTT.",
    `Usage: ${program()} [COMMAND] [--help] [--version]`,
    formatTable(
      Object.entries(COMMANDS).map(([name, { summary }]) => [`  ${name}`, summary]),
      COLUMNS,
    ),
    "COMMAND --help explains its options, with an example.\n" +
    "Settings come from the environment, then from .env in the working directory.",
  ].join("\n\n");
}
