/** Lets a setting that can hold a secret be read from the file that `NAME_FILE` names. */
import { NOT_UTF8 } from "./env_file.ts";
import { readingCure } from "./service_user.ts";

export const SECRETS = [
  "MQTT_URL",
  "MQTT_USERNAME",
  "MQTT_PASSWORD",
  "DATABASE_URL",
  "HTTP_TOKEN",
  "HTTP_ADMIN_TOKEN",
  "NOTIFY_URL",
  "NOTIFY_TOKEN",
  "PING_URL",
];

type Given = Record<string, string | undefined>;

/** The settings, with each `NAME_FILE` read into its `NAME`. */
export function withSecretFiles(given: Given): { values: Given; problems: string[] } {
  const values = { ...given };
  const problems: string[] = [];
  for (const name of SECRETS) {
    const path = given[`${name}_FILE`]?.trim();
    if (!path) continue;
    try {
      if (given[name]) throw new Error(`set either this or ${name}, not both`);
      values[name] = readSecret(path);
    } catch (error) {
      problems.push(`${name}_FILE: ${(error as Error).message}`);
    }
  }
  return { values, problems };
}

function readSecret(path: string): string {
  let bytes: Uint8Array;
  try {
    bytes = Deno.readFileSync(path);
  } catch (cause) {
    // The system's message quotes the path, which by mistake may be the secret itself.
    const why = (cause as Error).message.replace(/ \(os error.*|: readfile.*/s, "");
    throw new Error(`cannot read the file that it names: ${why}${readingCure(cause)}`, { cause });
  }
  const text = new TextDecoder().decode(bytes).replace(/\r?\n$/, "");
  if (/[\0\ufffd]/.test(text)) throw new Error(`the secret ${NOT_UTF8}`);
  // Taken as unset, it would mean no token, or a throwaway database.
  if (text.trim() === "") throw new Error("the file is empty");
  return text;
}
