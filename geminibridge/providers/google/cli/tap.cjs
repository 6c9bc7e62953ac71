// Loaded into the Gemini CLI with --require. Never into one that holds a Google login.
//
// The CLI addresses and signs a request whose prompt is only a tag. Here the tag is swapped for
// the caller's body, and Google's reply goes to the bridge as it comes, under the same tag. The
// CLI's own code sees neither, so it cannot change them, store them or act on them.
//
// From the bridge, on stdin:  tap {"tag", "proxy", "verb"} TAB BODY     or     tap {"tag", "cancel"} TAB
//                             or, after reading that many bytes of the reply,  tap {"tag", "taken"} TAB
// To the bridge, as updates of the session TAG:  signed; sent; status; data...; then end or failure.
"use strict";

const http = require("node:http");
const https = require("node:https");
const tls = require("node:tls");
const { PassThrough } = require("node:stream");

const PREFIX = Buffer.from("tap ");
const TAG = /tap-[0-9a-f]{24}/g;
const STREAM = /(?<=:)streamGenerateContent\?alt=sse$/;
const MAX_UNREAD = 4 << 20; // bytes of one reply that may wait in the bridge
const CONNECT_MS = 10_000;
// The probes find a connection that a router has forgotten, before a request does.
const POOL = { keepAlive: true, keepAliveMsecs: 15_000, timeout: 180_000 };
const STALE = ["ECONNRESET", "EPIPE", "ETIMEDOUT"];
const STUB = `data: ${JSON.stringify({
  candidates: [{ content: { role: "model", parts: [{ text: "ok" }] }, finishReason: "STOP" }],
  usageMetadata: { promptTokenCount: 1, candidatesTokenCount: 1, totalTokenCount: 2 },
})}\n\n`;

const write = process.stdout.write.bind(process.stdout); // before the CLI patches it
// The CLI writes through Writable.toWeb, which drops a message while this is true. Ours make it so.
Object.defineProperty(process.stdout, "writableNeedDrain", { value: false });
const exchanges = new Map();
const agents = new Map();

function report(tag, update, written) {
  const message = { jsonrpc: "2.0", method: "session/update", params: { sessionId: tag, update } };
  return write(`${JSON.stringify(message)}\n`, written);
}

function finish(exchange, update) {
  if (exchanges.delete(exchange.tag)) report(exchange.tag, update);
}

function fail(exchange, error, isStale = false) {
  const isCertificate = Boolean(exchange.request?.socket?.authorizationError);
  finish(exchange, { failure: error.message || error.code, isCertificate, isStale });
}

function obey(line) {
  const tab = line.indexOf("\t");
  const { tag, proxy, verb, cancel, taken } = JSON.parse(line.subarray(PREFIX.length, tab));
  if (taken) return exchanges.get(tag)?.onTaken(taken);
  if (!cancel) return exchanges.set(tag, { tag, proxy, verb, body: line.subarray(tab + 1, -1) });
  const exchange = exchanges.get(tag);
  exchange?.request?.destroy();
  if (exchange) finish(exchange, { end: true });
}

// On first use, because a launcher in front of the CLI loads this file too, and must not read.
const stdinProperty = Object.getOwnPropertyDescriptor(process, "stdin");
let filtered;
Object.defineProperty(process, "stdin", { ...stdinProperty, get: () => (filtered ??= filterStdin()) });

function filterStdin() {
  const forCli = new PassThrough();
  let pieces = [];
  const stdin = stdinProperty.get.call(process);
  stdin.on("data", (data) => {
    for (let end; (end = data.indexOf("\n") + 1); data = data.subarray(end)) {
      const line = Buffer.concat([...pieces, data.subarray(0, end)]);
      pieces = [];
      if (PREFIX.equals(line.subarray(0, PREFIX.length))) obey(line);
      else forCli.write(line);
    }
    pieces.push(data);
  });
  stdin.on("end", () => process.exit()); // the bridge is gone
  return forCli;
}

function proxyOptions(proxy, options) {
  const login = Buffer.from(decodeURIComponent(`${proxy.username}:${proxy.password}`));
  const signed = proxy.username ? { "proxy-authorization": `Basic ${login.toString("base64")}` } : {};
  const host = proxy.hostname.replace(/^\[|\]$/g, "");
  const place = { protocol: proxy.protocol, host, port: proxy.port, servername: /[a-z]$/.test(host) ? host : "" };
  return { ...options, ...place, headers: { ...options.headers, ...signed } };
}

const client = (url) => (url.protocol === "https:" ? https : http);

function tunnel(proxy, options, done) {
  const path = `${options.host}:${options.port}`;
  const connect = { method: "CONNECT", path, headers: { host: path }, agent: false, timeout: CONNECT_MS };
  const request = client(proxy).request(proxyOptions(proxy, connect));
  request.on("timeout", () => request.destroy(new Error("The proxy did not answer")));
  request.on("error", done);
  request.on("connect", ({ statusCode }, socket) => {
    socket.setTimeout(0);
    if (statusCode === 200) return done(null, tls.connect({ ...options, socket }));
    socket.destroy();
    done(new Error(`The proxy answered ${statusCode}`));
  });
  request.end();
}

function agentFor(url, proxy) {
  const key = `${url.protocol} ${proxy}`;
  if (!agents.has(key)) {
    const agent = new (client(url).Agent)(POOL);
    if (proxy) agent.createConnection = (options, done) => tunnel(proxy, options, done);
    agents.set(key, agent);
  }
  return agents.get(key);
}

function open(url, headers, proxy) {
  const options = { method: "POST", headers };
  if (!proxy || url.protocol === "https:") {
    // The port as a string, or Node would take 0, which leads nowhere, for its default.
    return client(url).request(url, { ...options, port: url.port, agent: agentFor(url, proxy) });
  }
  const forwarded = { ...options, path: url.href, headers: { ...headers, host: url.host }, agent: agentFor(proxy) };
  return client(proxy).request(proxyOptions(proxy, forwarded));
}

function send(exchange, url, headers) {
  const request = (exchange.request = open(url, headers, exchange.proxy && new URL(exchange.proxy)));
  request.on("socket", (socket) => {
    const sent = () => report(exchange.tag, { sent: true }); // just before the first byte leaves
    if (request.reusedSocket || (!socket.connecting && !socket.encrypted)) return sent();
    const timer = setTimeout(() => request.destroy(new Error("The connection timed out")), CONNECT_MS);
    const connected = socket.encrypted ? "secureConnect" : "connect";
    socket.prependOnceListener(connected, sent);
    for (const event of [connected, "close"]) socket.once(event, () => clearTimeout(timer));
  });
  request.on("error", (error) => {
    // The bridge decides whether to send again. The other idle connections are as old as this one.
    const isStale = Boolean(request.reusedSocket && exchange.body && exchanges.has(exchange.tag) && STALE.includes(error.code));
    if (isStale) for (const idle of Object.values(request.agent.freeSockets).flat()) idle.destroy();
    fail(exchange, error, isStale);
  });
  request.on("response", (response) => {
    exchange.body = null;
    report(exchange.tag, { status: response.statusCode, headers: response.headers });
    let unread = 0;
    const resumeIfRoom = () => unread < MAX_UNREAD && response.resume();
    exchange.onTaken = (bytes) => {
      unread -= bytes;
      resumeIfRoom();
    };
    response.on("data", (data) => {
      response.pause(); // until this piece is written, and the bridge is not far behind
      unread += data.length;
      report(exchange.tag, { data: data.toString("base64") }, resumeIfRoom);
    });
    response.on("end", () => finish(exchange, { end: true }));
    response.on("error", (error) => fail(exchange, error));
  });
  request.end(exchange.body);
}

globalThis.fetch = async (address, init) => {
  // A session's history holds its earlier tags, so the last one is this request's.
  const tag = String(init?.body).match(TAG)?.at(-1);
  if (!tag) throw new Error("GeminiBridge lets the CLI send only the bridge's own requests.");
  const exchange = exchanges.get(tag);
  if (exchange && !exchange.isSigned) {
    exchange.isSigned = true;
    report(tag, { signed: true });
    try {
      const url = new URL(String(address).replace(STREAM, exchange.verb)); // the CLI only streams
      send(exchange, url, Object.fromEntries(new Headers(init.headers)));
    } catch (error) {
      fail(exchange, error);
    }
    await new Promise(setImmediate); // the request leaves before the CLI does its bookkeeping
  }
  return new Response(STUB, { headers: { "content-type": "text/event-stream" } });
};
