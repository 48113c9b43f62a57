/** The forms on a device's page. Each posts one field, so that nothing is pinned by the way. */
import { html } from "hono/html";
import { RESETTABLE } from "../../fleet/edit.ts";
import type { DeviceView } from "../../fleet/view.ts";
import { formatDuration } from "../../lib/duration.ts";
import { link, type Markup, own } from "./layout.ts";

function form({ id }: DeviceView, content: Markup): Markup {
  return html`<form method="post" action="${link({ device: id })}">${content}</form>`;
}

function button(label: string, name: string, value: string): Markup {
  return html`<button class="card" name="${name}" value="${value}">${label}</button>`;
}

export function forms(device: DeviceView, keepDisabled: boolean): Markup {
  const { id, status, pinned, lost_after_seconds: seconds, lost_after_from: from } = device;
  const lost_after = from !== "device" ? "" : seconds ? formatDuration(seconds * 1000) : "off";
  const fields = RESETTABLE.map((name) => {
    const [value, isTimeout] = [{ ...device, lost_after }[name], name === "lost_after"];
    const reset = (isTimeout ? lost_after : pinned.includes(name)) &&
      button("Reset", "reset", name);
    return form(
      device,
      html`
        <label for="${name}">${name.replace("_", " ")}</label>
              <input class="card" id="${name}" name="${name}" value="${value}"
          placeholder="${isTimeout && "90m, 25h or off"}"><button class="card">Save</button>${reset}
      `,
    );
  });
  const toggle = button(
    status === "disabled" ? "Enable" : "Disable",
    "disabled",
    `${status !== "disabled"}`,
  );
  const undone = "Its next announcement enables it again, since KEEP_DISABLED is off.";
  return html`
    <h2>Change</h2>
    <section class="card padded">${fields}
        ${form(device, html`${toggle}<a href="${link({ device: id, forget: "1" })}">Forget…</a>`)}
        ${status === "disabled" && !keepDisabled && html`<p class="muted">${undone}</p>`}</section>
  `;
}

export function confirmation(device: DeviceView): Markup {
  const keep = html`<a href="${link({ device: device.id })}">Keep it</a>`;
  return html`
    <h2>Forget ${own(device.name)}?</h2>
    <section class="card padded alert">
        This deletes the device, its components and its history, and any readings that the database
        deletes with them. It returns if it announces itself again.
        ${form(device, html`${button("Forget it", "forget", "yes")}${keep}`)}</section>
  `;
}
