// Puts nats.js behind the line commands described in driver/nats.py.
//
// Its arguments are the peer's name, the node's URL and the certificate folder.

import { createInterface } from "node:readline";
import { jetstream, JetStreamApiError, jetstreamManager } from "@nats-io/jetstream";
import { connect, headers, PermissionViolationError, RequestError } from "@nats-io/transport-node";

/** @import { Msg, NatsConnection, Subscription } from "@nats-io/transport-node" */

const [name, servers, certs] = process.argv.slice(2);
const timeout = 30_000;
const files = {
  caFile: `${certs}/ca.crt`,
  certFile: `${certs}/sdk.crt`,
  keyFile: `${certs}/sdk.key`,
};
/** @type {Set<string>} */
const ignored = new Set();

/** @param {string[]} words */
function say(...words) {
  console.log(words.join(" "));
}

/** @param {NatsConnection} client */
async function reportStatus(client) {
  for await (const status of client.status()) {
    if (status.type === "disconnect") say("disconnected");
    if (status.type === "reconnect") say("reconnected");
    if (status.type === "ldm") say("lame-duck");
    if (status.type === "error") {
      console.error(status.error);
      if (status.error instanceof PermissionViolationError) say("forbidden", status.error.message);
    }
  }
}

/** @param {string} pattern @param {Error | null} error @param {Msg} message */
function receive(pattern, error, message) {
  if (error) throw error;
  if (message.headers || message.subject !== pattern) {
    const pairs = [...(message.headers ?? [])].flatMap(([key, values]) =>
      values.map((value) => `${key}=${value}`),
    );
    say("envelope", pattern, message.subject, ...pairs);
  }
  const line = `${pattern} ${Buffer.from(message.data).toString("hex")}`;
  say("message", line);
  if (ignored.delete(line)) return;
  if (message.reply) message.respond(Buffer.concat([Buffer.from(`${name}:`), message.data]));
}

/** @param {NatsConnection} client @param {string} subject @param {string} payload */
async function request(client, subject, payload) {
  try {
    const reply = await client.request(subject, Buffer.from(payload, "hex"), { timeout });
    return `0:${Buffer.from(reply.data).toString("hex")}`;
  } catch (error) {
    if (error instanceof RequestError && error.isNoResponders()) return "100:";
    throw error;
  }
}

/** @param {string} subject @param {string[]} args */
async function requestAnew(subject, [opening, servername, payload]) {
  const tls = { ...files, servername, handshakeFirst: opening === "handshake-first" };
  let fresh;
  try {
    fresh = await connect({ servers, timeout, tls });
  } catch (error) {
    if (String(error).includes("does not match certificate's altnames")) return "wrong-host";
    throw error;
  }
  const outcome = await request(fresh, subject, payload);
  await fresh.close();
  return outcome;
}

/** @param {NatsConnection} client @param {string} subject @param {string[]} args */
async function jetstreamPublish(client, subject, [payload, msgID]) {
  try {
    const data = Buffer.from(payload, "hex");
    const receipt = await jetstream(client, { timeout }).publish(subject, data, { msgID });
    return `${receipt.duplicate ? "duplicate" : "stored"} ${receipt.stream} ${receipt.seq}`;
  } catch (error) {
    if (!(error instanceof JetStreamApiError)) throw error;
    return `refused ${error.status} ${error.code} ${error.message}`;
  }
}

const client = await connect({
  servers,
  timeout,
  tls: files,
  maxReconnectAttempts: -1,
  reconnectTimeWait: 100,
  reconnectJitterTLS: 0,
});
/** @type {Record<string, Subscription>} */
const subscriptions = {};

/** @param {string[]} words @returns {Promise<string[]>} */
async function obey([command, subject, ...args]) {
  switch (command) {
    case "subscribe":
      subscriptions[subject] = client.subscribe(subject, {
        queue: args[0],
        callback: (error, message) => receive(subject, error, message),
      });
      break;
    case "unsubscribe":
      subscriptions[subject].unsubscribe();
      break;
    case "ignore":
      ignored.add(`${subject} ${args[0]}`);
      break;
    case "drain":
      await subscriptions[subject].drain();
      break;
    case "multicast":
      for (const payload of args) client.publish(subject, Buffer.from(payload, "hex"));
      break;
    case "headers": {
      const block = headers();
      for (const [key, value] of args.map((pair) => pair.split("="))) block.append(key, value);
      client.publish(subject, "", { headers: block });
      break;
    }
    case "request":
      return Promise.all(args.map((payload) => request(client, subject, payload)));
    case "request-anew":
      return [await requestAnew(subject, args)];
    case "jetstream":
      try {
        await (await jetstreamManager(client, { timeout, checkAPI: false })).getAccountInfo();
      } catch (error) {
        if (error instanceof Error && error.name === "JetStreamNotEnabled") return ["unavailable"];
        throw error;
      }
      break;
    case "jetstream-publish":
      return [await jetstreamPublish(client, subject, args)];
    case "drain-connection":
      await client.drain();
      return [];
    default:
      throw new Error(`unknown command ${command}`);
  }
  await client.flush();
  return [];
}

reportStatus(client);
say("ready 1");
for await (const line of createInterface({ input: process.stdin })) {
  say("done", ...(await obey(line.split(" "))));
}
process.exit();
