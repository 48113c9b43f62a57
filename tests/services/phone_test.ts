/** The page as an operator meets it on a phone, in Chromium. */
import assert from "node:assert/strict";
import type { Page } from "playwright-core";
import { withPage } from "../support/browser.js";
import { device, fleet, idOf, range } from "../support/devices.js";
import { Mosquitto } from "../support/mosquitto.js";
import { publish } from "../support/mqtt.js";
import { Worker } from "../support/worker.js";

const PHONE = { viewport: { width: 390, height: 720 } };
const asAdmin = { ...PHONE, httpCredentials: { username: "", password: "change" } };

const text = (page: Page, selector = "body") => page.locator(selector).first().innerText();
const loads = (page: Page, action: Promise<unknown>) =>
  Promise.all([page.waitForEvent("load"), action]);
const press = (page: Page, name: string | RegExp, role: "button" | "link" = "button") =>
  loads(page, page.getByRole(role, { name }).first().click());

async function isInSight(page: Page, selector: string): Promise<boolean> {
  const box = await page.locator(selector).boundingBox();
  return !!box && box.y >= 0 && box.y + box.height <= page.viewportSize()!.height;
}

/** The elements that run out of the screen, or out of their card. */
const OVERFLOWING = `[...document.querySelectorAll("main *, header *")].filter((one) => {
  const edge = one.parentElement.closest(".card")?.getBoundingClientRect().right ?? innerWidth;
  return !one.closest(".unseen, svg") && one.getBoundingClientRect().right > edge + 0.5;
}).map((one) => one.outerHTML.slice(0, 90))`;

async function lose(worker: Worker, count: number, ...filters: string[][]) {
  for (const filter of filters) await worker.cli("set", ...filter, "--lost-after", "1s", "--yes");
  await worker.until(async () => await worker.metric('lambdaiot_devices{status="lost"}') === count);
}

Deno.test("the first screen says what is down, where and since when", async () => {
  await using worker = await Worker.start();
  await publish(worker.brokerUrl, fleet(60));
  await worker.cli("set", idOf(4), "--lost-after", "5s");
  await lose(worker, 15, ["--at", "Workshop"], [idOf(1)], [idOf(3)]);
  await publish(worker.brokerUrl, [device(4)]);
  await worker.cli("set", idOf(4), "--lost-after", "1h");
  await withPage(PHONE, async (page: Page) => {
    await page.goto(worker.url);
    const time = "(just now|\\d+ s ago)";
    const lines = await page.locator(".summary li").allInnerTexts();
    assert.match(lines[0], new RegExp(`^Workshop: all 12 lost, the last ${time}$`));
    assert.match(lines[1], new RegExp(`^Attic: Simulated device 3 lost ${time}$`));
    assert.match(lines[2], new RegExp(`^Cellar: Simulated device 1 lost ${time}$`));
    assert.match(lines[3], new RegExp(`^Garage: Simulated device 4 back ${time}$`));
    assert.ok(await isInSight(page, ".summary"));
    assert.match(await text(page, "tbody tr"), /lost\s+last seen /);
    for (
      const path of ["/?q=device+5", "/?location=Cellar", `/?device=${idOf(5)}`, "/?history=all"]
    ) {
      await page.goto(worker.url + path);
      assert.match(await page.title(), /^\(14 lost\)/, path);
    }

    const long = (n: number) => `${"Wintergarten".repeat(n % 3 + 1)} ${n % 40}`;
    const description = "Two\nlines";
    await publish(
      worker.brokerUrl,
      range(120, 100).map((n) => device(n, { location: long(n % 40), name: long(n), description })),
    );
    await lose(worker, 134, ["--search", "Wintergarten"]);
    await page.goto(worker.url);
    assert.match(await text(page, ".summary"), /110 more lost, in 38 other locations/);
    assert.ok(await isInSight(page, ".summary"));
    for (const width of [320, 390, 1200]) {
      await page.setViewportSize({ width, height: 720 });
      for (
        const path of [
          "/",
          "/?locations=all",
          "/?history=all",
          "/?sort=last_seen",
          `/?device=${idOf(100)}`,
        ]
      ) {
        await page.goto(worker.url + path);
        assert.deepEqual(await page.evaluate(OVERFLOWING), [], `${path} at ${width}`);
      }
    }
    assert.match(await text(page), /Two\nlines[^]*Lost since[^]*Lost for \d+ s, from .* to now/);
  });
});

Deno.test("nothing old looks current, wherever the reader has scrolled to", async () => {
  await using broker = await Mosquitto.start();
  await using worker = await Worker.start({ MQTT_URL: broker.url, HTTP_TOKEN: "change" });
  await publish(broker.url, fleet(30));
  await worker.counted("created", 30);
  await withPage(asAdmin, async (page: Page) => {
    await page.goto(worker.url);
    await page.evaluate("scrollTo(0, 1500)");
    await broker.stop();
    await page.locator(".outage").waitFor();
    assert.ok(await isInSight(page, ".outage"));

    worker.child.process.kill("SIGSTOP");
    await page.locator("#stale", { hasText: /out of date: the last answer came on .*\d:\d\d/ })
      .waitFor();
    assert.ok(await isInSight(page, "#stale"));
    assert.doesNotMatch(await text(page, "header"), /up/);
    const filter = 'getComputedStyle(document.querySelector("div:has(.devices)")).filter';
    assert.equal(await page.evaluate(filter), "grayscale(1)");
    worker.child.process.kill("SIGCONT");
    await page.locator("#stale").waitFor({ state: "hidden" });

    await worker.child.stop();
    await page.getByText("does not answer").waitFor();
    worker.env.HTTP_TOKEN = "another";
    worker.spawn();
    await page.getByText("no longer takes your login").waitFor();
  });
});

Deno.test("a firmware author sees whether a fix has worked", async () => {
  const login = { username: "me", password: "pw" };
  await using worker = await Worker.start({ MQTT_USERNAME: "me", MQTT_PASSWORD: "pw" });
  const send = (messages: unknown[], more = {}) =>
    publish(worker.brokerUrl, messages, { ...login, ...more });
  const broken = (index: number) => {
    const one = device(1);
    one.sensors[index].data_type_id = 99;
    return one;
  };
  await send([device(1), broken(0)]);
  await send([broken(1)]);
  await assert.rejects(send([device(2)], { clientId: "pen-7", password: "old" }));
  await send([device(3)], { clientId: "pen-8" });
  await withPage(PHONE, async (page: Page) => {
    await page.goto(`${worker.url}/?device=${idOf(1)}`);
    assert.match(await text(page, "header"), /1 rejected\s+1 turned away/);
    assert.match(await text(page), /its latest message was rejected: sensors\[1\]/);
    await page.goto(`${worker.url}/?q=pen-7`);
    assert.match(await text(page), /Turned away[^]*wrong password/i);

    await send([device(1), device(2)], { clientId: "pen-7" });
    await page.goto(`${worker.url}/?device=${idOf(1)}`);
    assert.doesNotMatch(await text(page, "header"), /rejected|turned away/);
    assert.equal(await page.getByText("Mended").count(), 2);

    await send(range(12).map((n) => `{"device":{"name":"board ${n}"`));
    await send([JSON.stringify(device(9)).slice(0, 50)], { topic: "home/announce" });
    await send(["hello"], { topic: "/Lambdaiot/discovery" });
    await send([{ mac_address: "aa:bb:cc:dd:ee:ff", celsius: 4 }], { topic: "home/readings" });
    await page.goto(worker.url);
    assert.match(await text(page, "header"), /14 rejected/);
    await press(page, "All 16", "link");
    assert.equal(await page.getByText("unknown MAC").count(), 13);
    assert.match(await text(page), /got "home\/announce"/);
  });
});

Deno.test("the box finds by words, and every link keeps what was chosen", async () => {
  await using worker = await Worker.start();
  await publish(worker.brokerUrl, [...fleet(59), device(60, { location: "" })]);
  await withPage(PHONE, async (page: Page) => {
    const search = async (words: string) => {
      await page.getByRole("searchbox").fill(words);
      await loads(page, page.keyboard.press("Enter"));
    };
    const rows = () => page.locator("tbody tr").count();
    const csvLink = () => page.getByRole("link", { name: "CSV" }).first().getAttribute("href");
    await page.goto(`${worker.url}/?status=ok`);
    await search("device 28");
    assert.equal(await rows(), 1);
    await search("cellar bme280");
    assert.equal(await rows(), 12);
    assert.match((await csvLink())!, /q=cellar&q=bme280/);
    await page.goBack();
    assert.equal(await page.getByRole("searchbox").inputValue(), "device 28");
    await press(page, "Attic", "link");
    assert.match(page.url(), /q=device\+28&location=Attic&status=ok/);

    await page.goto(`${worker.url}/?status=ok`);
    await press(page, /No location/, "link");
    assert.deepEqual([await rows(), page.url().includes("status=ok")], [1, true]);
    assert.equal(
      (await worker.get(`/${await csvLink()}`)).text.match(/Simulated device/g)?.length,
      1,
    );
    await page.goto(`${worker.url}/?sort=-last_seen`);
    assert.match(await text(page), /25 of 60[^]*may skip or repeat/);
    assert.doesNotMatch(await text(page), /1–25/);
  });
});

for (const javaScriptEnabled of [true, false]) {
  Deno.test(`the forms lose nothing that is typed, ${javaScriptEnabled ? "with" : "without"} JavaScript`, async () => {
    await using worker = await Worker.start({ HTTP_TOKEN: "look", HTTP_ADMIN_TOKEN: "change" });
    await publish(worker.brokerUrl, fleet(3));
    const addressOf = (n: number) => `${worker.url}/?device=${idOf(n)}`;
    await withPage({ ...asAdmin, javaScriptEnabled }, async (page: Page) => {
      const field = (name: string) => page.getByRole("textbox", { name });
      await page.goto(addressOf(2));
      await field("location").fill(" Cellar ");
      await loads(page, page.keyboard.press("Enter"));
      assert.equal(await field("location").inputValue(), "Cellar");
      assert.match(await text(page, "form"), /Saved\./);
      await field("name").fill("Freezer");
      assert.doesNotMatch(await text(page, "form"), /Saved\./);
      await press(page, "Forget…");
      await press(page, "Keep it");
      assert.equal(await field("name").inputValue(), "Freezer");

      await worker.cli("forget", idOf(2));
      await press(page, "Save");
      assert.match(await text(page), /No such device[^]*Not saved/);
      assert.equal(await field("name").inputValue(), "Freezer");
      await publish(worker.brokerUrl, [device(2)]);
      await press(page, "Save");
      assert.equal(await text(page, "h1"), "Freezer");
      await page.reload();
      assert.doesNotMatch(await text(page), /Saved\./);

      await press(page, "Forget…");
      // As the first of two taps would.
      await worker.cli("forget", idOf(2));
      await press(page, "Forget it");
      assert.match(await text(page), /"Freezer" is forgotten\./);
    });
    const reader = { headers: { authorization: "Bearer look" } };
    const { text: shown } = await worker.get(`/?device=${idOf(1)}`, reader);
    assert.match(shown, /Simulated device 1[^]*cannot change it/);
    assert.doesNotMatch(shown, /<form/);
    assert.equal((await worker.get(`/?device=${idOf(1)}&login=admin`, reader)).status, 401);
  });
}
