"""Writes a device's announcement, in MicroPython. See docs/firmware.md."""

import binascii
import hashlib
import json

BOOL = 1
FLOAT = 2

_DNS = binascii.unhexlify("6ba7b8109dad11d180b400c04fd430c8")


def _derive(namespace, name):
    uuid = bytearray(hashlib.sha1(namespace + name.encode()).digest()[:16])
    uuid[6] = uuid[6] & 0x0F | 0x50
    uuid[8] = uuid[8] & 0x3F | 0x80
    return bytes(uuid)


def _dashed(uuid):
    digits = binascii.hexlify(uuid).decode()
    return "-".join((digits[:8], digits[8:12], digits[12:16], digits[16:20], digits[20:]))


def announcement(mac, name, sensors=(), actors=(), description="", location="", old_mac=None):
    """Gives bytes, since umqtt would take the length of a str in characters.

    `mac` is six bytes. A sensor or actor is (index, name, type, BOOL or FLOAT). The index, 0 to
    999, gives the id, so keep it for good and never reuse it. With `old_mac`, the ids are those of
    the board that this one replaces.
    """
    if len(mac) != 6 or len(old_mac or mac) != 6:
        raise ValueError("mac: expected six bytes")
    octets = ["%02x" % byte for byte in mac]
    device = _derive(_DNS, binascii.hexlify(bytes(old_mac or mac)).decode())

    def components(prefix, rows):
        return [
            {
                "id": _dashed(_derive(device, "%s-%d" % (prefix, index))),
                "name": label,
                "type": kind,
                "data_type_id": data_type,
            }
            for index, label, kind, data_type in rows
        ]

    message = {
        "mac_address": ":".join(octets),
        "device": {
            "id": _dashed(device),
            "name": name,
            "description": description,
            "location": location,
            "status_id": 1,
        },
        "sensors": components("sensor", sensors),
        "actors": components("actor", actors),
    }
    return json.dumps(message).encode()
