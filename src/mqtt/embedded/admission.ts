/** Checks a client's login, and says what is wrong with it without giving a password away. */
import { sameSecret } from "../../lib/secret.ts";
import { REASON, Unwelcome } from "./rules.ts";

const CHARACTERS_SHOWN = 60;

interface Credentials {
  username?: string;
  password?: string;
}

/** Throws {@link Unwelcome}. */
export function requireLogin(
  given: Credentials & { clientId: string },
  wanted: Credentials & { allowAnonymous: boolean },
): void {
  const { clientId, username = "", password = "" } = given;
  if (wanted.username === undefined || (wanted.allowAnonymous && !username)) return;
  if (sameSecret(`${username}\0${password}`, `${wanted.username}\0${wanted.password ?? ""}`)) {
    return;
  }
  // Firmware may pass its arguments in the wrong order.
  const shown = (text: string): string =>
    wanted.password && text !== wanted.username && text.includes(wanted.password)
      ? "withheld, since it holds MQTT_PASSWORD"
      : JSON.stringify(text.slice(0, CHARACTERS_SHOWN));
  const who = `client id ${shown(clientId)}${username && `, user name ${shown(username)}`}`;
  const cure = "it must log in with MQTT_USERNAME and MQTT_PASSWORD";
  throw new Unwelcome(REASON.badLogin, `${faultOf(given, wanted)} (${who}); ${cure}`);
}

function faultOf({ username, password }: Credentials, wanted: Credentials): string {
  if (!username) return "no login";
  if (username !== wanted.username) return "wrong user name";
  return password ? "wrong password" : "no password";
}
