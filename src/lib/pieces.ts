/** A write costs more than making a line of a list does. */
const PIECE_CHARACTERS = 2 ** 15;

/** Joins the parts of a long text into pieces that are worth a write. No part is cut. */
export async function* inPieces(parts: AsyncIterable<string>, start = ""): AsyncGenerator<string> {
  let piece = start;
  for await (const part of parts) {
    piece += part;
    if (piece.length < PIECE_CHARACTERS) continue;
    yield piece;
    piece = "";
  }
  if (piece !== "") yield piece;
}
