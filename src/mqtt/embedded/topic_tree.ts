/** Values by topic or by filter, in a tree of their levels. */
import { Buffer } from "node:buffer";

/** What a level takes in memory besides its name. */
const LEVEL_BYTES = 130;

class Level<Value> {
  value: Value | undefined;
  /** Most levels have one child, and a map for it would take more than the level itself. */
  #children: Level<Value> | Map<string, Level<Value>> | undefined;

  constructor(readonly name: string) {}

  get isEmpty(): boolean {
    return this.value === undefined && this.#children === undefined;
  }

  child(name: string): Level<Value> | undefined {
    const children = this.#children;
    if (children instanceof Map) return children.get(name);
    return children?.name === name ? children : undefined;
  }

  forEachChild(visit: (child: Level<Value>) => void): void {
    if (this.#children instanceof Map) this.#children.forEach(visit);
    else if (this.#children) visit(this.#children);
  }

  add(child: Level<Value>): void {
    const old = this.#children;
    if (old instanceof Map) old.set(child.name, child);
    else this.#children = old ? new Map([[old.name, old], [child.name, child]]) : child;
  }

  remove({ name }: Level<Value>): void {
    const old = this.#children;
    if (old instanceof Map) {
      old.delete(name);
      if (old.size === 1) this.#children = old.values().next().value;
    } else this.#children = undefined;
  }
}

function levelBytes(name: string): number {
  return LEVEL_BYTES + 2 * name.length;
}

/** The most that a tree grows by for this topic or filter. */
export function pathBytes(path: string): number {
  return path.split("/").reduce((sum, name) => sum + levelBytes(name), 0);
}

/** A wildcard at the start does not match a topic such as `$SYS/x`. */
function isHidden(name: string, depth: number): boolean {
  return depth === 0 && name.startsWith("$");
}

export class TopicTree<Value> {
  /** About what its levels take in memory. */
  bytes = 0;
  readonly #root = new Level<Value>("");

  get(path: string): Value | undefined {
    let level: Level<Value> | undefined = this.#root;
    for (const name of path.split("/")) level = level?.child(name);
    return level?.value;
  }

  set(path: string, value: Value): void {
    let level = this.#root;
    for (const name of path.split("/")) level = level.child(name) ?? this.#grow(level, name);
    level.value = value;
  }

  delete(path: string): void {
    const names = path.split("/");
    const prune = (level: Level<Value>, depth: number): void => {
      if (depth === names.length) return level.value = undefined;
      const child = level.child(names[depth]);
      if (child) prune(child, depth + 1);
      if (!child?.isEmpty) return;
      level.remove(child);
      this.bytes -= levelBytes(child.name);
    };
    prune(this.#root, 0);
  }

  /** In a tree of filters, the values of those that match. */
  filtersFor(topic: string): Value[] {
    const names = topic.split("/");
    const found: Value[] = [];
    const take = (level: Level<Value> | undefined): void => {
      if (level?.value !== undefined) found.push(level.value);
    };
    const walk = (level: Level<Value> | undefined, depth: number): void => {
      if (!level) return;
      if (depth === names.length) take(level);
      else {
        walk(level.child(names[depth]), depth + 1);
        if (isHidden(names[depth], depth)) return;
        walk(level.child("+"), depth + 1);
      }
      take(level.child("#"));
    };
    walk(this.#root, 0);
    return found;
  }

  /** In a tree of topics, the values of those that match. */
  topicsFor(filter: string): Value[] {
    const names = filter.split("/");
    const found: Value[] = [];
    const walk = (level: Level<Value> | undefined, depth: number): void => {
      if (!level) return;
      const name = depth >= names.length && names.at(-1) === "#" ? "#" : names.at(depth);
      const isMatch = name === undefined || name === "#";
      if (isMatch && level.value !== undefined) found.push(level.value);
      if (name === "#" || name === "+") {
        level.forEachChild((child) => {
          if (!isHidden(child.name, depth)) walk(child, depth + 1);
        });
      } else if (name !== undefined) walk(level.child(name), depth + 1);
    };
    walk(this.#root, 0);
    return found;
  }

  #grow(parent: Level<Value>, name: string): Level<Value> {
    // A copy, since a slice of a text keeps all of that in memory.
    const child = new Level<Value>(Buffer.from(name).toString());
    parent.add(child);
    this.bytes += levelBytes(name);
    return child;
  }
}
