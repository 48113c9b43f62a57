/** TLS that the URL does not ask for. As with `psql` and `mysql`, it is used if the server has it. */
import { getLogger } from "@logtape/logtape";
import { messageOf } from "../../lib/errors.ts";
import type { Connection } from "./dialect.ts";

const log = getLogger("discovery");

/** Why a connection with TLS did not come about. `other` would be the same without. */
export type TlsFailure = "not offered" | "failed" | "other";

export class UnaskedTls {
  #warning: string | undefined;
  #hasBeenAsked = false;

  /** `off` is the option that turns it off. */
  constructor(readonly judge: (error: unknown) => TlsFailure, readonly off: string) {}

  /** For the start. What happens later is logged. */
  warnings(): string[] {
    this.#hasBeenAsked = true;
    return this.#warning ? [this.#warning] : [];
  }

  async connect(open: (withTls: boolean) => Promise<Connection>): Promise<Connection> {
    try {
      return await open(true);
    } catch (error) {
      const failure = isOfTheNetwork(error) ? "other" : this.judge(error);
      if (failure === "other") throw error;
      const connection = await open(false);
      if (failure === "failed") this.#warn(error);
      return connection;
    }
  }

  #warn(error: unknown): void {
    if (this.#warning) return;
    const warning = `the database offers TLS, but that failed (${messageOf(error)}), so the ` +
      `connection is not encrypted. Mend the server's TLS, or put ?${this.off} in DATABASE_URL`;
    this.#warning = warning;
    if (this.#hasBeenAsked) log.warn("{warning}", { warning });
  }
}

function isOfTheNetwork(error: unknown): boolean {
  const { syscall = "" } = error as { syscall?: string };
  return error instanceof AggregateError || /connect|getaddrinfo/.test(syscall) ||
    /timeout|ETIMEDOUT|no answer/i.test(messageOf(error));
}
