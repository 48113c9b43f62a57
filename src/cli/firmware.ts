/** Commands for firmware authors. None needs a broker or a database. */
import { KIND, LIMITS, type List } from "../protocol/announcement.ts";
import { componentId, deviceId, parseMac } from "../protocol/ids.ts";
import { wrongIds } from "../protocol/id_check.ts";
import { capped, parsePayload } from "../protocol/parse.ts";
import { jsonSchema } from "../protocol/schema.ts";
import {
  type Arguments,
  complain,
  count,
  operandOf,
  printJson,
  readInput,
  settings,
  UsageError,
} from "./command.ts";
import { formatTable } from "./table.ts";

export async function check(args: Arguments): Promise<number> {
  const file = operandOf(args);
  const { idPolicy } = settings();
  const parsed = parsePayload(await readInput(file), idPolicy);
  if (parsed.kind === "accepted") {
    for (const warning of capped([...parsed.warnings, ...wrongIds(parsed.announcement)])) {
      complain(`warning: ${warning}`);
    }
    printJson(parsed.announcement);
    return 0;
  }
  if (parsed.kind === "empty") complain("ignored: the payload is empty, so no device would appear");
  else for (const reason of parsed.reasons) complain(`rejected: ${reason}`);
  return 1;
}

export function ids(args: Arguments): number {
  const operand = operandOf(args);
  const mac = parseMac(operand);
  if (!mac) throw new UsageError(`expected a MAC such as aa:bb:cc:dd:ee:ff, got "${operand}"`);
  const device = deviceId(mac);
  const derived = (list: List): string[] =>
    Array.from(
      { length: count(args, list, LIMITS.components) },
      (_, index) => componentId(device, list, index),
    );
  const all = { mac_address: mac, device, sensors: derived("sensors"), actors: derived("actors") };
  const rows = (list: List): string[][] => all[list].map((id, i) => [`${KIND[list]}-${i}`, id]);
  if (args.options.json) printJson(all);
  else console.log(formatTable([["device", device], ...rows("sensors"), ...rows("actors")]));
  return 0;
}

export function schema(): number {
  printJson(jsonSchema());
  return 0;
}
