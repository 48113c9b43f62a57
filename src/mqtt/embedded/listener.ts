/** Takes connections, as long as they leave file descriptors for the rest of the worker. */
import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import type { Address } from "../../lib/address.ts";
import type { Condition } from "../../lib/condition.ts";
import { hasSpareDescriptors, LISTEN_AGAIN_MS, NO_DESCRIPTORS } from "../../lib/descriptors.ts";
import { pause } from "../../lib/time.ts";

/** A boot storm is thousands of connections at once. */
const CONNECTIONS_WAITING = 4096;
/** For the database, the notifications and the status page. */
const RESERVE = 16;

export class Listener {
  readonly #server = createServer({ noDelay: true }, (socket) => this.#accept(socket));
  readonly #closed = new AbortController();
  #accepted = 0;
  #hasBeenShort = false;
  #isRenewing = false;

  constructor(
    public address: Address,
    readonly onConnection: (socket: Socket) => void,
    /** Down while devices cannot connect, so that none is blamed for its silence. */
    readonly condition: Pick<Condition, "ok" | "fail">,
  ) {}

  /** Rejects with the system's error, such as EADDRINUSE. */
  async open(): Promise<void> {
    await once(this.#server.listen({ ...this.address, backlog: CONNECTIONS_WAITING }), "listening");
    const { address: host, port } = this.#server.address() as AddressInfo;
    this.address = { host, port };
  }

  close(): void {
    this.#closed.abort();
    this.#server.close();
  }

  /** After a shortage of descriptors, it listens anew until that is over. */
  async renew(): Promise<void> {
    this.#hasBeenShort = true;
    if (this.#isRenewing) return;
    this.#isRenewing = true;
    this.condition.fail("listener", NO_DESCRIPTORS);
    do {
      await pause(LISTEN_AGAIN_MS, this.#closed.signal);
      if (this.#closed.signal.aborted) return;
      await this.#reopen();
    } while (!this.#server.listening || !hasSpareDescriptors(RESERVE));
    this.#isRenewing = false;
    this.condition.ok("listener");
  }

  async #reopen(): Promise<void> {
    this.#server.close();
    await this.open().catch((error: Error) => this.condition.fail("listener", error.message));
  }

  #accept(socket: Socket): void {
    // Trying for the whole reserve each time would slow a storm. This way half of it always stays.
    const triesAll = this.#hasBeenShort || ++this.#accepted % (RESERVE / 2) === 0;
    if (hasSpareDescriptors(triesAll ? RESERVE : 1)) return this.onConnection(socket);
    socket.destroy();
    this.renew();
  }
}
