/**
 * Lets a crowd of subscribers take turns with all else. Thousands served at once would hold up the
 * worker, and their unsent bytes would add up. One that waits gets its messages in one write.
 */
import { giveWay } from "../../lib/time.ts";

const JOBS_IN_A_TURN = 40;

export class Turns {
  /** In order of asking. */
  readonly #waiting = new Set<() => void>();
  #left = JOBS_IN_A_TURN;
  #serving: Promise<void> | undefined;

  /** False if the caller must {@link wait}. */
  takeOne(): boolean {
    if (this.#left === 0) return false;
    this.#left--;
    return true;
  }

  /** Runs it soon. Asking again meanwhile adds nothing. */
  wait(job: () => void): void {
    this.#waiting.add(job);
    this.#serving ??= this.#serve();
  }

  /** For a stop. */
  finish(): void {
    this.#run(Infinity);
  }

  async #serve(): Promise<void> {
    while (this.#waiting.size > 0) {
      await giveWay();
      this.#run(JOBS_IN_A_TURN);
    }
    this.#left = JOBS_IN_A_TURN;
    this.#serving = undefined;
  }

  #run(most: number): void {
    for (const job of [...this.#waiting.values().take(most)]) {
      this.#waiting.delete(job);
      job();
    }
  }
}
