/** Writes the whole program as one file that can be run: `deno task package`. */
const OUTPUT = "dist/lambdaiot-discovery.js";

const bundling = new Deno.Command(Deno.execPath(), {
  args: ["bundle", "--minify", "--output", OUTPUT, "main.ts"],
});
const { code } = await bundling.spawn().status;
if (code !== 0) Deno.exit(code);

// One character beyond Latin-1 would make V8 keep the whole text at two bytes a character.
const body = (await Deno.readTextFile(OUTPUT)).replace(
  /[\u0080-\uffff]/g,
  (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`,
);
// The flags for V8 trade a little speed for a much lower peak of memory:
// - A small young generation, little growth of the heap and no pretenuring collect garbage early.
// - TurboFan and each helper thread would keep memory of their own.
// - With array buffers swept at once, Deno reuses the buffers into which it reads sockets.
// - The embedded broker's limits rely on `--expose-gc`.
const flags = (await Deno.readTextFile("deno.flags")).trim();
// The flags are too long for a `#!` line. The shell runs the second line, and Deno skips it.
const start = `DENO_NO_UPDATE_CHECK=1 exec deno run --ext=js --no-config ${flags} "$0" "$@"`;
const head = `#!/bin/sh\n":" //; ${start}`;
await Deno.writeTextFile(OUTPUT, `${head}\n${body}`);
await Deno.chmod(OUTPUT, 0o755);
