import assert from "node:assert/strict";
import axe from "axe-core";
import { withPage } from "../support/browser.js";
import { device, fleet, idOf, range } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { Worker } from "../support/worker.js";

const MARKUP = `"><img src=x onerror=alert(1)><script>alert(2)</script>`;

const names = (page) => page.locator("tbody td:first-child").allInnerTexts();

/** As WCAG defines it, of a colour such as `rgb(1, 2, 3)`. */
function luminance(colour) {
  const linear = (part) => part <= 10 ? part / 3294 : ((part / 255 + 0.055) / 1.055) ** 2.4;
  const [red, green, blue] = colour.match(/\d+/g).map(Number).map(linear);
  return 0.2126 * red + 0.7152 * green + 0.0722 * blue;
}

Deno.test("the status page in Chromium", async (t) => {
  await using worker = await Worker.start({ HTTP_TOKEN: "token" });
  const httpCredentials = { username: "", password: "token" };
  await withPage({ httpCredentials, timezoneId: "Asia/Tokyo", locale: "en-GB" }, async (page) => {
    const trouble = [];
    page.on("dialog", (dialog) => trouble.push(dialog.message()) && dialog.dismiss());
    page.on("console", (message) => trouble.push(message.text()));
    page.on(
      "request",
      (request) => request.url().startsWith(worker.url) || trouble.push(request.url()),
    );
    const text = () => page.locator("body").innerText();
    const follow = (name) =>
      Promise.all([page.waitForEvent("load"), page.getByRole("link", { name }).first().click()]);
    const search = async (words) => {
      await page.getByRole("searchbox").fill(words);
      await Promise.all([page.waitForEvent("load"), page.keyboard.press("Enter")]);
    };

    await t.step("with no devices it says how to send the first", async () => {
      await page.goto(worker.url);
      assert.match(await text(), /Broker up[^]*Database up[^]*No devices yet[^]*announce/);
    });

    const hostile = device(31, { name: MARKUP, location: MARKUP, description: "W".repeat(300) });
    hostile.sensors[0].name = MARKUP;
    const later = { ...hostile, sensors: hostile.sensors.slice(1) };
    await publish(worker.brokerUrl, [...fleet(30), hostile, later, {
      ...hostile,
      actors: MARKUP.slice(0, 30),
    }]);
    await worker.cli("disable", idOf(7));

    await t.step("pages, filters and searches", async () => {
      await page.reload();
      assert.match(await text(), /31\s+in all\s+30\s+ok[^]*1\s+disabled[^]*(just now|s ago)/);
      const first = await names(page);
      await follow("Next page");
      assert.deepEqual([first.length, new Set([...first, ...await names(page)]).size], [25, 31]);
      assert.match(await text(), /26–31 of 31/);
      await follow("Previous page");
      assert.deepEqual(await names(page), first);
      assert.match(await text(), /1–25 of 31/);
      assert.equal(await page.getByRole("link", { name: "Previous page" }).count(), 0);
      assert.equal(first[0], `${MARKUP} rejected`);
      await follow(/^Device$/);
      await follow("Device ↑");
      assert.equal((await names(page))[0], "Simulated device 9");
      await follow("disabled");
      assert.deepEqual(await names(page), ["Simulated device 7"]);
      await search("attic");
      assert.match(await text(), /No device matches/);
      await follow("in all");
      assert.equal((await names(page)).length, 6);
    });

    await t.step(
      "markup stays text, in the list, the detail, the history and the rejections",
      async () => {
        await search(MARKUP);
        assert.deepEqual(await names(page), [`${MARKUP} rejected`]);
        assert.equal(await page.getByRole("searchbox").inputValue(), MARKUP);
        await follow(MARKUP);
        assert.equal(await page.locator("h1").innerText(), MARKUP);
        assert.ok((await text()).includes(`sensor "${MARKUP}" removed`));
        assert.match(await text(), /actors: expected a list.*<img/);
        assert.equal(await page.locator("img, script:not([type=module]), form").count(), 0);
      },
    );

    await t.step("problems have a filter, a badge and their cure", async () => {
      await page.goto(worker.url);
      await follow("with problems");
      assert.deepEqual(await names(page), [`${MARKUP} rejected`]);
      await Promise.all([page.waitForEvent("load"), page.locator("tbody a").first().click()]);
      assert.match(await text(), /Problems\s+rejected its latest message was rejected: actors/);
    });

    await t.step(
      "a location is a link, the way back keeps the filter, and the CSV follows it",
      async () => {
        await page.goto(worker.url);
        await follow("Garage");
        const garage = await names(page);
        await follow(garage[1]);
        assert.match(await text(), /set HTTP_ADMIN_TOKEN/);
        await follow("All devices");
        assert.deepEqual([garage.length, await names(page)], [6, garage]);
        const [download] = await Promise.all([
          page.waitForEvent("download"),
          page.getByRole("link", { name: "CSV" }).first().click(),
        ]);
        assert.deepEqual(
          Deno.readTextFileSync(await download.path()).match(/Simulated device \d+/g),
          garage,
        );
      },
    );

    await t.step("history shows the reader's own clock", async () => {
      await follow("All history");
      const time = page.locator("time.clock").first();
      const tokyo = new Date(Date.parse(await time.getAttribute("datetime")) + 9 * 3_600_000);
      assert.ok((await time.innerText()).endsWith(tokyo.toISOString().slice(11, 19)));
    });

    await t.step("a link with the focus keeps it, and stops no refresh", async () => {
      await page.goto(`${worker.url}/?location=attic`);
      await page.getByRole("link", { name: "Simulated device 13" }).first().focus();
      await publish(worker.brokerUrl, [device(3, { name: "Refreshed" })]);
      await page.locator("tbody", { hasText: "Refreshed" }).waitFor();
      assert.equal(await page.evaluate("document.activeElement.innerText"), "Simulated device 13");
    });

    await t.step("its tiles fit in a wide font, and its inputs stand out", async () => {
      await page.evaluate("document.body.style.fontFamily = 'DejaVu Sans'");
      for (const width of [320, 360, 390, 414, 768]) {
        await page.setViewportSize({ width, height: 700 });
        const overflows = (tiles) =>
          tiles.filter((tile) => tile.scrollWidth > tile.clientWidth).length;
        assert.equal(await page.locator(".counts a").evaluateAll(overflows), 0, `${width}`);
      }
      for (const colorScheme of ["light", "dark"]) {
        await page.emulateMedia({ colorScheme });
        const colours = await page.getByRole("searchbox").evaluate((input) => {
          const { borderTopColor, backgroundColor } = getComputedStyle(input);
          return [borderTopColor, backgroundColor];
        });
        const [darker, lighter] = colours.map(luminance).sort();
        assert.ok((lighter + 0.05) / (darker + 0.05) >= 3, colorScheme);
      }
    });

    await t.step("it fits a phone and follows dark mode", async () => {
      await page.setViewportSize({ width: 340, height: 700 });
      await page.emulateMedia({ colorScheme: "dark" });
      for (const path of ["/", `/?device=${idOf(31)}`, "/?history=all"]) {
        await page.goto(worker.url + path);
        assert.equal(await page.evaluate("document.documentElement.scrollWidth"), 340);
        const background = await page.evaluate("getComputedStyle(document.body).backgroundColor");
        assert.equal(background, "rgb(17, 20, 24)");
      }
      assert.deepEqual(trouble, []);
    });

    await t.step("its policy stops a script that did get in", async () => {
      await assert.rejects(page.addScriptTag({ content: "alert(3)" }), /Content Security Policy/);
    });
  });
});

Deno.test("trouble shows at a glance, and axe-core finds no fault", async () => {
  await using worker = await Worker.start({
    HTTP_ADMIN_TOKEN: "a",
    MQTT_USERNAME: "me",
    MQTT_PASSWORD: "pw",
    LOST_AFTER: "15m",
  });
  const httpCredentials = { username: "", password: "a" };
  await withPage({ bypassCSP: true, httpCredentials }, async (page) => {
    const faultsAt = async (path) => {
      await page.goto(worker.url + path);
      await page.evaluate(axe.source);
      const { violations } = await page.evaluate("axe.run()");
      return violations.map(({ id, nodes }) => `${path}: ${id} at ${nodes[0].html}`);
    };
    assert.deepEqual(await faultsAt("/"), []);
    await publish(worker.brokerUrl, fleet(60), { username: "me", password: "pw" });
    await assert.rejects(publish(worker.brokerUrl, fleet(1), { username: "me", password: "no" }));
    await worker.cli("set", "--at", "Workshop", "--lost-after", "1s", "--yes");
    await page.waitForFunction("document.title.startsWith('(12 lost)')");

    assert.deepEqual(
      await page.locator("tbody td:nth-child(2)").allInnerTexts(),
      range(25).map((n) => n <= 12 ? "lost" : "ok"),
    );
    assert.equal(await page.locator(".places > *").first().innerText(), "Workshop: 12 of 12 lost");
    assert.match(await page.locator("tbody svg").first().getAttribute("aria-label"), /1 outage/);
    assert.match(await page.locator("main").innerText(), /Turned away[^]*wrong password/i);
    const { locations } = (await worker.get("/locations?limit=1")).json;
    assert.deepEqual(locations, [{
      location: "Workshop",
      counts: { ok: 0, pending: 0, lost: 12, disabled: 0 },
      expected: 0,
    }]);
    assert.equal(
      (await worker.get("/history?location=workshop&type=lost")).json.history.length,
      12,
    );

    for (const [colorScheme, width] of [["light", 1200], ["dark", 390]]) {
      await page.emulateMedia({ colorScheme });
      await page.setViewportSize({ width, height: 800 });
      for (const path of ["/", `/?device=${idOf(2)}`, "/?history=all", "/?locations=all"]) {
        assert.deepEqual(await faultsAt(path), []);
      }
    }
  });
});

Deno.test("the page's forms in Chromium", async (t) => {
  await using worker = await Worker.start({ HTTP_TOKEN: "look", HTTP_ADMIN_TOKEN: "change" });
  await publish(worker.brokerUrl, fleet(2));
  const address = `${worker.url}/?device=${idOf(1)}`;
  const stored = () =>
    worker.get(`/devices/${idOf(1)}`, { headers: { authorization: "Bearer look" } });
  await withPage({ httpCredentials: { username: "me", password: "change" } }, async (page) => {
    const text = () => page.locator("body").innerText();
    const loads = (action) => Promise.all([page.waitForEvent("load"), action]);
    const field = (label) => page.getByRole("textbox", { name: label });
    const press = (name, role = "button") => loads(page.getByRole(role, { name }).first().click());
    const enter = async (label, value) => {
      await field(label).fill(value);
      await loads(page.keyboard.press("Enter"));
    };
    await page.goto(address);

    await t.step("rename, set the timeout and disable", async () => {
      await enter("name", MARKUP);
      await enter("lost after", "90 min");
      await press("Disable");
      assert.equal(await page.locator("h1").innerText(), MARKUP);
      assert.match(
        await text(),
        /disabled[^]*1h30m \(set for this device\)[^]*Pinned\s+name \(it announces "Simulated device 1"\)\n/,
      );
      await page.getByRole("checkbox").check();
      await press("Enable");
      assert.partialDeepStrictEqual((await stored()).json, {
        name: "Simulated device 1",
        status: "ok",
      });
    });

    await t.step("one Save keeps every change, and an error keeps what was typed", async () => {
      await publish(worker.brokerUrl, [device(1, { description: "Two\nlines" })]);
      await page.goto(address);
      await field("name").fill("Freezer");
      await field("location").fill("Kitchen");
      await enter("lost after", "soon");
      assert.match(
        await page.locator("#lost_after-error").innerText(),
        /expected at least a second/,
      );
      await page.getByText("not refreshed meanwhile").waitFor();
      const typed = await Promise.all(
        ["name", "location", "lost after"].map((one) => field(one).inputValue()),
      );
      assert.deepEqual([typed, (await stored()).json.pinned], [["Freezer", "Kitchen", "soon"], []]);
      await enter("lost after", "");
      assert.match(await text(), /Saved\./);
      const { pinned, lost_after_from } = (await stored()).json;
      assert.deepEqual([pinned, lost_after_from], [["name", "location"], "setting"]);
      for (const box of await page.getByRole("checkbox").all()) await box.check();
      await press("Save");
      assert.deepEqual((await stored()).json.pinned, []);
      await press("Save");
      assert.match(await text(), /Nothing was changed/);
    });

    await t.step("it refreshes around what is being typed, and fits a phone", async () => {
      await page.setViewportSize({ width: 340, height: 700 });
      await page.goto(address);
      await field("name").fill("Half typ");
      await publish(worker.brokerUrl, [device(1, { location: "Moved" })]);
      await page.locator("dd", { hasText: "Moved" }).waitFor();
      await page.keyboard.type("ed");
      assert.equal(await field("name").inputValue(), "Half typed");
      assert.equal(await page.evaluate("document.documentElement.scrollWidth"), 340);
    });

    await t.step(
      "another site's form changes nothing, though the browser is logged in",
      async () => {
        const form =
          `<form method=post action="${address}"><button name=forget value=yes>Win</button>`;
        await using other = Deno.serve(
          { hostname: "127.0.0.1", port: 0, onListen() {} },
          () =>
            new Response(form, { headers: { "content-type": "text/html", connection: "close" } }),
        );
        await page.goto(`http://127.0.0.1:${other.addr.port}/`);
        await press("Win");
        assert.match(await text(), /came from another site/);
        assert.equal((await stored()).status, 200);
      },
    );

    await t.step("forget asks first", async () => {
      await page.goto(address);
      await press("Forget");
      assert.equal((await stored()).status, 200);
      await press("Forget it");
      assert.deepEqual([await names(page), (await stored()).status], [["Simulated device 2"], 404]);
    });

    await t.step("a browser with no login is told what to type", async () => {
      const { status, text } = await worker.get("/", { headers: { accept: "text/html" } });
      assert.equal(status, 401);
      assert.match(text, /<html[^]*give HTTP_TOKEN as the password, with any user name/);
    });

    await t.step("it says when it has gone out of date", async () => {
      await worker.child.stop();
      await page.getByText("out of date").waitFor();
    });
  });
});
