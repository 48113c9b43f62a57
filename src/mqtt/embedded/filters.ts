/** Matches topics with filters. */

const isWildcard = (level: string): boolean => level === "+" || level === "#";

/** Where a filter has its wildcards: `a/+/b/#` has the shape `/+//#`. */
function shapeOf(filter: string): string {
  return filter.split("/").map((level) => isWildcard(level) ? level : "").join("/");
}

/** The one filter of this shape that matches the topic, if there is one. Both are split in levels. */
function filterFor(shape: string[], topic: string[]): string | undefined {
  const isOpen = shape.at(-1) === "#";
  const fits = isOpen ? topic.length >= shape.length - 1 : topic.length === shape.length;
  // A wildcard at the start does not match a topic such as `$SYS/x`.
  if (!fits || (shape[0] !== "" && topic[0].startsWith("$"))) return undefined;
  return shape.map((wildcard, i) => wildcard || topic[i]).join("/");
}

export function matcher(filter: string): (topic: string) => boolean {
  const shape = shapeOf(filter).split("/");
  const start = filter.replace(/\/?[+#].*/s, "");
  return (topic) => topic.startsWith(start) && filterFor(shape, topic.split("/")) === filter;
}

/** A fleet has thousands of filters but few shapes, so a topic is looked up once for each shape. */
export class Subscriptions<Subscriber, Options> {
  /** By shape, then by filter, each subscriber's options. */
  readonly #shapes = new Map<string, Map<string, Map<Subscriber, Options>>>();

  add(filter: string, subscriber: Subscriber, options: Options): void {
    const shape = shapeOf(filter);
    const filters = this.#shapes.get(shape) ?? new Map<string, Map<Subscriber, Options>>();
    filters.set(filter, (filters.get(filter) ?? new Map()).set(subscriber, options));
    this.#shapes.set(shape, filters);
  }

  remove(filter: string, subscriber: Subscriber): void {
    const shape = shapeOf(filter);
    const filters = this.#shapes.get(shape);
    const subscribers = filters?.get(filter);
    subscribers?.delete(subscriber);
    if (subscribers?.size === 0) filters?.delete(filter);
    if (filters?.size === 0) this.#shapes.delete(shape);
  }

  /** Each subscriber once, with the options of each of its filters that match. */
  matching(topic: string): Map<Subscriber, Options[]> {
    const found = new Map<Subscriber, Options[]>();
    const levels = topic.split("/");
    for (const [shape, filters] of this.#shapes) {
      const filter = filterFor(shape.split("/"), levels);
      if (filter === undefined) continue;
      for (const [subscriber, options] of filters.get(filter) ?? []) {
        found.set(subscriber, [...found.get(subscriber) ?? [], options]);
      }
    }
    return found;
  }
}
