/** The form on a device's page, and the question before it is forgotten. */
import { html } from "hono/html";
import { FIELD_NAMES, type FieldName, FIELDS } from "../../fleet/fields.ts";
import type { DeviceView } from "../../fleet/view.ts";
import type { Params } from "../query.ts";
import { errorIn, originalOf, type Unsaved } from "./form_data.ts";
import { link, listParams, type Markup, own } from "./layout.ts";

const SAVED = new Map([["yes", "Saved."], ["same", "Nothing was changed."]]);

function address({ id }: DeviceView, params: Params, more: Params = {}): string {
  return link({ device: id, ...listParams(params), ...more });
}

function button(label: string, name: string, value: string): Markup {
  return html`<button class="card" name="${name}" value="${value}">${label}</button>`;
}

function row(device: DeviceView, field: FieldName, posted: URLSearchParams | undefined): Markup {
  const original = posted?.get(originalOf(field)) ?? FIELDS[field].typed(device);
  const error = posted && errorIn(posted, field);
  const isTicked = posted?.getAll("reset").includes(field);
  const resetBox = FIELDS[field].resetBox?.(device);
  const reset = resetBox && html`
    <label class="reset"><input type="checkbox" name="reset" value="${field}" ${isTicked &&
      "checked"}>
      ${resetBox}</label>
  `;
  const { label, placeholder } = FIELDS[field];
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

function outcome(params: Params, unsaved: Unsaved | undefined): Markup | undefined {
  if (!unsaved) return html`<b class="saved" role="status">${SAVED.get(params.saved ?? "")}</b>`;
  const isAtAField = FIELD_NAMES.some((field) => errorIn(unsaved.posted, field));
  return html`<b class="error unsaved" role="alert">Not saved${
    isAtAField ? "" : html`: ${own(unsaved.message)}`
  }.</b>`;
}

export function editForm(
  device: DeviceView,
  params: Params,
  keepDisabled: boolean,
  unsaved: Unsaved | undefined,
): Markup {
  const isDisabled = device.status === "disabled";
  const toggle = button(isDisabled ? "Enable" : "Disable", "disabled", String(!isDisabled));
  const undone = "Its next announcement enables it again, since KEEP_DISABLED is off.";
  return html`
    <h2 id="change">Change</h2>
    <form class="card padded edit" method="post" action="${address(device, params)}#change">
      ${FIELD_NAMES.map((field) => row(device, field, unsaved?.posted))}
      <div class="buttons">
        <button class="card main">Save</button>${toggle}
        <a href="${address(device, params, { forget: "1" })}#change">Forget…</a>${outcome(
          params,
          unsaved,
        )}
      </div>
      ${isDisabled && !keepDisabled && html`<p class="muted">${undone}</p>`}
    </form>
  `;
}

export function confirmation(device: DeviceView, params: Params, unsaved?: Unsaved): Markup {
  const here = address(device, params);
  return html`
    <h2 id="change">Forget ${own(device.name)}?</h2>
    <form class="card padded edit alert" method="post" action="${here}#change">
      <p>This deletes the device, its components and its history. It returns if it announces
        itself again.</p>
      <label class="reset"><input type="checkbox" name="with_readings" value="true">
        Even if other tables have readings for it, which may be deleted too</label>
      ${unsaved && html`<p class="error" role="alert">Not forgotten: ${own(unsaved.message)}.</p>`}
      <div class="buttons">${button(
        "Forget it",
        "forget",
        "yes",
      )}<a href="${here}#change">Keep it</a></div>
    </form>
  `;
}

export function noForm(): Markup {
  return html`<p class="muted">To rename, disable or forget devices here, set
    <code>HTTP_ADMIN_TOKEN</code> and restart the worker.</p>`;
}
