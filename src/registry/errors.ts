/** The ways in which a store can fail. */

/** The database will not take these values. Losing a race for a new key looks the same. */
export class Refusal extends Error {}

/** Someone else is using a row. A store does not wait for it, so that other work can go on. */
export class Locked extends Error {}

/** Never one message's fault, even if other writes succeed: the disk is full, say. */
export class Outage extends Error {}

/** The database's files are corrupt. The message gives the cure. */
export class Damaged extends Outage {}

/** The database is not one this release can work on. */
export class Unusable extends Error {}

/** A store that is open only to read has found no table of devices. */
export class NoRegistry extends Error {}
