/* Writes a device's announcement. C99 or C++, with no library and no heap. See docs/firmware.md. */
#ifndef LAMBDAIOT_ANNOUNCE_H
#define LAMBDAIOT_ANNOUNCE_H

#include <stddef.h>
#include <stdint.h>

enum { LAMBDAIOT_BOOL = 1, LAMBDAIOT_FLOAT = 2 };

/* Texts are UTF-8. */
typedef struct {
  uint16_t index; /* 0 to 999. It gives the id, so keep it for good and never reuse it. */
  const char *name;
  const char *type;
  uint8_t data_type; /* LAMBDAIOT_BOOL or LAMBDAIOT_FLOAT */
} lambdaiot_component;

typedef struct {
  uint8_t mac[6];
  const char *name;
  const char *description; /* may be NULL */
  const char *location;    /* may be NULL */
  const lambdaiot_component *sensors;
  size_t sensor_count;
  const lambdaiot_component *actors;
  size_t actor_count;
} lambdaiot_device;

/* Names that end in an underscore are private. The functions to call are the last two. */

/* Counts every byte, and keeps those that fit. */
typedef struct {
  char *bytes;
  size_t size, length;
} lambdaiot_out_;

static inline void lambdaiot_char_(lambdaiot_out_ *out, char c) {
  if (out->length < out->size) out->bytes[out->length] = c;
  out->length++;
}

static inline void lambdaiot_raw_(lambdaiot_out_ *out, const char *text) {
  while (*text) lambdaiot_char_(out, *text++);
}

static inline void lambdaiot_hex_(lambdaiot_out_ *out, uint8_t byte) {
  lambdaiot_char_(out, "0123456789abcdef"[byte >> 4]);
  lambdaiot_char_(out, "0123456789abcdef"[byte & 15]);
}

static inline void lambdaiot_number_(lambdaiot_out_ *out, unsigned number) {
  if (number > 9) lambdaiot_number_(out, number / 10);
  lambdaiot_char_(out, "0123456789"[number % 10]);
}

static inline void lambdaiot_text_(lambdaiot_out_ *out, const char *key, const char *text) {
  lambdaiot_raw_(out, key);
  lambdaiot_char_(out, '"');
  for (; text && *text; text++) {
    if ((uint8_t)*text < 0x20) {
      lambdaiot_raw_(out, "\\u00");
      lambdaiot_hex_(out, (uint8_t)*text);
    } else {
      if (*text == '"' || *text == '\\') lambdaiot_char_(out, '\\');
      lambdaiot_char_(out, *text);
    }
  }
  lambdaiot_char_(out, '"');
}

static inline uint32_t lambdaiot_rotate_(uint32_t word, int bits) {
  return word << bits | word >> (32 - bits);
}

/* UUID version 5. The namespace and our short names fit in one block of SHA-1. */
static inline void lambdaiot_derive_(uint8_t id[16], const uint8_t space[16],
                                     const lambdaiot_out_ *name) {
  static const uint32_t start[5] = {0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476, 0xc3d2e1f0};
  uint32_t w[16] = {0}, a = start[0], b = start[1], c = start[2], d = start[3], e = start[4];
  size_t i, length = 16 + name->length;
  for (i = 0; i <= length; i++) {
    uint32_t byte = i < 16 ? space[i] : i < length ? (uint8_t)name->bytes[i - 16] : 0x80u;
    w[i / 4] |= byte << (24 - 8 * (i % 4));
  }
  w[15] = (uint32_t)length * 8;
  for (i = 0; i < 80; i++) {
    uint32_t sum = i < 20   ? ((b & c) | (~b & d)) + 0x5a827999
                   : i < 40 ? (b ^ c ^ d) + 0x6ed9eba1
                   : i < 60 ? ((b & c) | (b & d) | (c & d)) + 0x8f1bbcdc
                            : (b ^ c ^ d) + 0xca62c1d6;
    if (i >= 16) {
      uint32_t mixed = w[(i - 3) % 16] ^ w[(i - 8) % 16] ^ w[(i - 14) % 16] ^ w[i % 16];
      w[i % 16] = lambdaiot_rotate_(mixed, 1);
    }
    sum += lambdaiot_rotate_(a, 5) + e + w[i % 16];
    e = d, d = c, c = lambdaiot_rotate_(b, 30), b = a, a = sum;
  }
  w[0] = a, w[1] = b, w[2] = c, w[3] = d;
  for (i = 0; i < 16; i++) id[i] = (uint8_t)((w[i / 4] + start[i / 4]) >> (24 - 8 * (i % 4)));
  id[6] = (uint8_t)((id[6] & 0x0f) | 0x50);
  id[8] = (uint8_t)((id[8] & 0x3f) | 0x80);
}

/* Opens an object with its id. */
static inline void lambdaiot_open_(lambdaiot_out_ *out, const uint8_t id[16]) {
  lambdaiot_raw_(out, "{\"id\":\"");
  for (int i = 0; i < 16; i++) {
    if (i == 4 || i == 6 || i == 8 || i == 10) lambdaiot_char_(out, '-');
    lambdaiot_hex_(out, id[i]);
  }
  lambdaiot_char_(out, '"');
}

static inline void lambdaiot_list_(lambdaiot_out_ *out, const uint8_t device[16],
                                   const char *prefix, const lambdaiot_component *list,
                                   size_t count) {
  for (size_t i = 0; i < count; i++) {
    char room[12];
    lambdaiot_out_ name = {room, sizeof room, 0};
    uint8_t id[16];
    lambdaiot_raw_(&name, prefix);
    lambdaiot_number_(&name, list[i].index);
    lambdaiot_derive_(id, device, &name);
    if (i > 0) lambdaiot_char_(out, ',');
    lambdaiot_open_(out, id);
    lambdaiot_text_(out, ",\"name\":", list[i].name);
    lambdaiot_text_(out, ",\"type\":", list[i].type);
    lambdaiot_raw_(out, ",\"data_type_id\":");
    lambdaiot_number_(out, list[i].data_type);
    lambdaiot_char_(out, '}');
  }
}

/*
 * Returns the size that the announcement needs, its final NUL included. If that is at most `size`,
 * `buffer` holds it. If not, `buffer` holds empty text, never cut JSON. With a `size` of 0,
 * `buffer` may be NULL. The ids are derived from `old_mac`, that of the board that this replaces.
 */
static inline size_t lambdaiot_announcement_replacing(char *buffer, size_t size,
                                                      const lambdaiot_device *device,
                                                      const uint8_t old_mac[6]) {
  static const uint8_t dns[16] = {0x6b, 0xa7, 0xb8, 0x10, 0x9d, 0xad, 0x11, 0xd1,
                                  0x80, 0xb4, 0x00, 0xc0, 0x4f, 0xd4, 0x30, 0xc8};
  char room[12];
  lambdaiot_out_ name = {room, sizeof room, 0}, out = {buffer, size, 0};
  uint8_t id[16];
  lambdaiot_raw_(&out, "{\"mac_address\":\"");
  for (int i = 0; i < 6; i++) {
    if (i > 0) lambdaiot_char_(&out, ':');
    lambdaiot_hex_(&out, device->mac[i]);
    lambdaiot_hex_(&name, old_mac[i]);
  }
  lambdaiot_derive_(id, dns, &name);
  lambdaiot_raw_(&out, "\",\"device\":");
  lambdaiot_open_(&out, id);
  lambdaiot_text_(&out, ",\"name\":", device->name);
  lambdaiot_text_(&out, ",\"description\":", device->description);
  lambdaiot_text_(&out, ",\"location\":", device->location);
  lambdaiot_raw_(&out, ",\"status_id\":1},\"sensors\":[");
  lambdaiot_list_(&out, id, "sensor-", device->sensors, device->sensor_count);
  lambdaiot_raw_(&out, "],\"actors\":[");
  lambdaiot_list_(&out, id, "actor-", device->actors, device->actor_count);
  lambdaiot_raw_(&out, "]}");
  lambdaiot_char_(&out, '\0');
  if (out.length > size && size > 0) buffer[0] = '\0';
  return out.length;
}

/* The same, with the ids derived from the board's own MAC. */
static inline size_t lambdaiot_announcement(char *buffer, size_t size,
                                            const lambdaiot_device *device) {
  return lambdaiot_announcement_replacing(buffer, size, device, device->mac);
}

#endif
