/** Checks a client certificate and its key, since TLS would say only that the handshake failed. */
import { createPrivateKey, X509Certificate } from "node:crypto";

/** Both are PEM texts. Undefined if they can be used. */
export function clientKeyProblem(cert: string, key: string): string | undefined {
  // One file may hold both, and other text.
  const [certificate] = /-----BEGIN [\w ]*CERTIFICATE-----[^]*?-----END.*/.exec(cert) ?? [];
  const [privateKey] = /-----BEGIN [\w ]*PRIVATE KEY-----[^]*?-----END.*/.exec(key) ?? [];
  if (!certificate) return "MQTT_CERT_FILE: holds no certificate";
  if (!privateKey) return "MQTT_KEY_FILE: holds no private key";
  if (/BEGIN ENCRYPTED|Proc-Type: 4,ENCRYPTED/.test(privateKey)) {
    return "MQTT_KEY_FILE: the key has a passphrase, which a service cannot type. " +
      "Write it without one: openssl pkey -in OLD.key -out NEW.key";
  }
  try {
    if (new X509Certificate(certificate).checkPrivateKey(createPrivateKey(privateKey))) {
      return undefined;
    }
  } catch {
    // TLS may know a kind of key that this check does not.
    return undefined;
  }
  return "MQTT_KEY_FILE: the key does not belong to the first certificate in MQTT_CERT_FILE";
}
