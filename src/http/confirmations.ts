/** Words for the page that follows a form. Each is shown once, so a reload does not repeat it. */
import { Recent } from "../lib/recent.ts";

export class Confirmations {
  readonly #waiting = new Recent<string, string>(100);

  /** Gives the key that goes into the next page's address. */
  add(words: string): string {
    const key = crypto.randomUUID().slice(0, 8);
    this.#waiting.set(key, words);
    return key;
  }

  take(key = ""): string | undefined {
    const words = this.#waiting.get(key);
    this.#waiting.delete(key);
    return words;
  }
}
