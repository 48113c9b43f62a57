/** The form on a device's page, and the question before it is forgotten. */
import { html } from "hono/html";
import { FIELD_NAMES, type FieldName, FIELDS } from "../../fleet/fields.ts";
import type { DeviceView } from "../../fleet/view.ts";
import { ago } from "../../fleet/wording.ts";
import { systemClock } from "../../lib/clock.ts";
import { printable } from "../../lib/printable.ts";
import type { Params } from "../query.ts";
import { errorIn, originalOf, type Unsaved } from "./form_data.ts";
import { link, listParams, type Markup, own } from "./layout.ts";

export interface Form {
  /** Undefined if it has just been forgotten, and only what was typed is left. */
  device: DeviceView | undefined;
  params: Params;
  unsaved: Unsaved | undefined;
}

export function actionOf(params: Params): string {
  return `${link({ device: params.device, ...listParams(params) })}#change`;
}

function button(label: string, name: string, value: string): Markup {
  return html`<button class="card" name="${name}" value="${value}">${label}</button>`;
}

function row({ device, unsaved }: Form, field: FieldName): Markup {
  const { label, placeholder, typed, resetBox } = FIELDS[field];
  const posted = unsaved?.posted;
  const original = posted?.get(originalOf(field)) ?? (device && typed(device));
  const error = posted && errorIn(posted, field);
  const isTicked = posted?.getAll("reset").includes(field);
  const boxLabel = device && resetBox?.(device);
  const reset = boxLabel && html`
    <label class="reset"><input type="checkbox" name="reset" value="${field}" ${isTicked &&
      "checked"}>
      ${boxLabel}</label>
  `;
  return html`
    <div class="field">
      <label for="${field}">${label}</label>
      <input class="card" id="${field}" name="${field}" value="${posted?.get(field) ?? original}"
        placeholder="${placeholder}" aria-invalid="${String(
          !!error,
        )}" aria-describedby="${field}-error">
      <input type="hidden" name="${originalOf(field)}" value="${original}">
      ${reset}
      <p id="${field}-error" class="error">${error && own(error)}</p>
    </div>
  `;
}

function outcome({ unsaved }: Form, done: string | undefined): Markup | undefined {
  if (!unsaved) return done ? html`<b class="saved" role="status">${own(done)}</b>` : undefined;
  const { posted, failure } = unsaved;
  // The class keeps a refresh from replacing what was typed.
  if (!failure) return html`<span class="unsaved"></span>`;
  const isAtAField = FIELD_NAMES.some((field) => errorIn(posted, field));
  const why = !isAtAField && html`: ${own(failure.message)}`;
  return html`<b class="error unsaved" role="alert">Not saved${why}.</b>`;
}

/** `done` says what the last form has done. */
export function editForm(form: Form, keepDisabled: boolean, done?: string): Markup {
  const { device, params } = form;
  const isDisabled = device?.status === "disabled";
  const toggle = button(isDisabled ? "Enable" : "Disable", "disabled", String(!isDisabled));
  const undone = "Its next announcement enables it again, since KEEP_DISABLED is off.";
  return html`
    <h2 id="change">Change</h2>
    <form class="card padded edit" method="post" action="${actionOf(params)}">
      ${FIELD_NAMES.map((field) => row(form, field))}
      <div class="buttons">
        <button class="card main">Save</button>
        ${device && [toggle, button("Forget…", "forget", "ask")]}${outcome(form, done)}
      </div>
      ${isDisabled && !keepDisabled && html`<p class="muted">${undone}</p>`}
    </form>
  `;
}

/** It carries what was typed, for the way back to the form. */
export function confirmation(device: DeviceView, params: Params, unsaved: Unsaved): Markup {
  const { posted, failure } = unsaved;
  const typed = [...posted].filter(([name]) => name !== "forget" && name !== "with_readings")
    .map(([name, value]) => html`<input type="hidden" name="${name}" value="${value}">`);
  return html`
    <h2 id="change">Forget ${own(device.name)}?</h2>
    <form class="card padded edit alert unsaved" method="post" action="${actionOf(params)}">
      <p>This deletes the device, its components and its history. It returns if it announces
        itself again.</p>
      <label class="reset"><input type="checkbox" name="with_readings" value="true">
        Even if other tables have readings for it, which may be deleted too</label>
      ${failure && html`<p class="error" role="alert">Not forgotten: ${own(failure.message)}.</p>`}
      <div class="buttons">${button("Keep it", "forget", "no")}${button(
        "Forget it",
        "forget",
        "yes",
      )}</div>
      ${typed}
    </form>
  `;
}

/** `spares` are the newest devices. */
export function replaceForm(params: Params, spares: DeviceView[]): Markup | undefined {
  if (spares.length === 0) return undefined;
  const options = spares.map(({ id, name, mac_address, first_seen }) => {
    const label = `${printable(name)}, ${mac_address}, new ${ago(first_seen, systemClock.wall())}`;
    return html`<option value="${id}">${label}</option>`;
  });
  return html`
    <h2><label for="replace">Replace by …</label></h2>
    <form class="card padded" method="post" action="${actionOf(params)}">
      <p class="muted">The new board gets this one's name, location, timeout and off-times. This one is
        disabled, and keeps its history and readings. The newest devices come first.</p>
      <div class="buttons">
        <select class="card" id="replace" name="replace" required>
          <option value="">Choose the new board</option>${options}
        </select>
        <button class="card">Replace</button>
      </div>
    </form>
  `;
}

/** For one who may only look. The values are in the device's card. */
export function noForm(params: Params, hasAdminToken: boolean): Markup {
  if (!hasAdminToken) {
    return html`<p class="muted">To rename, disable or forget devices here, set
      <code>HTTP_ADMIN_TOKEN</code> and restart the worker.</p>`;
  }
  const address = link({ device: params.device, ...listParams(params), login: "admin" });
  return html`<p class="muted">Your login can look at this device, but cannot change it.
    <a href="${address}#change">Log in with <code>HTTP_ADMIN_TOKEN</code></a></p>`;
}
