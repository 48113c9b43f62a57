/** Made-up devices with right ids, for trying the worker out. */
import { type Announcement, type Component, DATA_TYPE, type List, STATUS } from "./announcement.ts";
import { componentId, deviceId } from "./ids.ts";

const PLACES = ["Greenhouse", "Cellar", "Workshop", "Attic", "Garage"];

/** The same number gives the same device. MACs start with 02: locally administered. */
export function simulatedDevice(number: number): Announcement {
  const mac = `0200${number.toString(16).padStart(8, "0")}`.replace(/..(?!$)/g, "$&:");
  const id = deviceId(mac);
  const parts = (list: List, ...rows: [string, string, number][]): Component[] =>
    rows.map(([name, type, data_type_id], index) => (
      { id: componentId(id, list, index), name, type, data_type_id }
    ));
  return {
    mac_address: mac,
    device: {
      id,
      name: `Simulated device ${number}`,
      description: "Not real hardware",
      location: PLACES[number % PLACES.length],
      status_id: STATUS.ok,
    },
    sensors: parts(
      "sensors",
      ["Temperature", "BME280", DATA_TYPE.float],
      ["Humidity", "BME280", DATA_TYPE.float],
      ["Door", "Reed", DATA_TYPE.bool],
    ),
    actors: parts("actors", ["Heater", "Relay", DATA_TYPE.bool], ["Fan", "PWM", DATA_TYPE.float]),
  };
}
