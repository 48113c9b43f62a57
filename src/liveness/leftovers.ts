/**
 * A spare that first booted with ids of its own, and then got those of the board that it replaces,
 * leaves a device behind that nobody will announce again. Its silence is no loss.
 */
import type { Claim, IntakeStore } from "../registry/parts/intake.ts";

/** Of these devices, those whose board has since been heard under another's ids. */
export async function leftoversAmong(
  store: Pick<IntakeStore, "claims">,
  ids: string[],
): Promise<Set<string>> {
  const claims = await store.claims(ids);
  const spares = claims.filter(({ keepsOldIds }) => keepsOldIds);
  const isLeft = ({ id, mac_address, last_seen }: Claim): boolean =>
    spares.some((spare) =>
      spare.derivedId === id && spare.mac_address === mac_address && spare.last_seen > last_seen
    );
  return new Set(claims.filter(isLeft).map(({ id }) => id));
}
