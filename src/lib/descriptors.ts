/** A listener of Deno's that finds no file descriptor left never accepts again, so it is made anew. */

/** How long to wait before that. */
export const LISTEN_AGAIN_MS = 1000;
export const NO_DESCRIPTORS =
  "the worker has run out of file descriptors; raise its limit (LimitNOFILE, or ulimit -n)";

/** Nothing tells how many are left, so this tries. */
export function hasSpareDescriptors(count: number): boolean {
  using files = new DisposableStack();
  try {
    for (let i = 0; i < count; i++) files.use(Deno.openSync("/dev/null"));
    return true;
  } catch (error) {
    return !/too many open files/i.test(String(error));
  }
}
