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

const COMMAND_PREFIX = Buffer.from("tap ");
const NEWLINE = Buffer.from("\n");
const TAG = /tap-[0-9a-f]{24}/g;
const STREAM_VERB = /(?<=:)streamGenerateContent\?alt=sse$/;
const MAX_UNREAD = 4 << 20; // bytes of one reply that may wait in the bridge
const CONNECT_MS = 10_000;
// The probes find a connection that a router has forgotten, before a request does.
const AGENT_OPTIONS = { keepAlive: true, keepAliveMsecs: 15_000, timeout: 180_000 };
const STALE_CONNECTION_CODES = ["ECONNRESET", "EPIPE", "ETIMEDOUT"];
const STUB_ANSWER = `data: ${JSON.stringify({
  candidates: [{ content: { role: "model", parts: [{ text: "ok" }] }, finishReason: "STOP" }],
  usageMetadata: { promptTokenCount: 1, candidatesTokenCount: 1, totalTokenCount: 2 },
})}\n\n`;

const writeStdout = process.stdout.write.bind(process.stdout); // before the CLI patches it
// The CLI writes through Writable.toWeb, which drops a message while this is true. Ours make it so.
Object.defineProperty(process.stdout, "writableNeedDrain", { value: false });
const exchanges = new Map(); // the requests under way, by tag
const agents = new Map();

// Sends the bridge an update about one request.
function report(tag, update, onWritten) {
  const message = { jsonrpc: "2.0", method: "session/update", params: { sessionId: tag, update } };
  return writeStdout(`${JSON.stringify(message)}\n`, onWritten);
}

// Sends a request's last update, once.
function finish(exchange, update) {
  if (exchanges.delete(exchange.tag)) report(exchange.tag, update);
}

function fail(exchange, error, isStale = false) {
  const isCertificate = Boolean(exchange.request?.socket?.authorizationError);
  finish(exchange, { failure: error.message || error.code, isCertificate, isStale });
}

// `body` is a list of buffers, which are never joined, since a large one would then be held twice.
function handleCommand({ tag, proxy, verb, cancel, taken }, body) {
  const exchange = exchanges.get(tag);
  if (taken) {
    exchange?.onTaken(taken);
  } else if (!cancel) {
    exchanges.set(tag, { tag, proxy, verb, body });
  } else if (exchange) {
    exchange.request?.destroy();
    finish(exchange, { end: true });
  }
}

// On first use, because a launcher in front of the CLI loads this file too, and must not read.
const stdinProperty = Object.getOwnPropertyDescriptor(process, "stdin");
let filteredStdin;
Object.defineProperty(process, "stdin", { ...stdinProperty, get: () => (filteredStdin ??= filterStdin()) });

// Returns a stream for the CLI that has every line of stdin but the bridge's commands.
function filterStdin() {
  const forCli = new PassThrough();
  function handleLine(pieces) {
    const piecesOfStart = pieces.findIndex((piece) => piece.includes("\t")) + 1;
    const start = Buffer.concat(pieces.slice(0, piecesOfStart));
    if (!COMMAND_PREFIX.equals(start.subarray(0, COMMAND_PREFIX.length))) {
      forCli.write(Buffer.concat([...pieces, NEWLINE]));
      return;
    }
    const tab = start.indexOf("\t");
    const command = JSON.parse(start.subarray(COMMAND_PREFIX.length, tab));
    handleCommand(command, [start.subarray(tab + 1), ...pieces.slice(piecesOfStart)]);
  }
  let pieces = [];
  const stdin = stdinProperty.get.call(process);
  stdin.on("data", (data) => {
    for (let end; (end = data.indexOf(NEWLINE)) >= 0; data = data.subarray(end + 1)) {
      handleLine([...pieces, data.subarray(0, end)]);
      pieces = [];
    }
    pieces.push(data);
  });
  stdin.on("end", () => process.exit()); // the bridge is gone
  return forCli;
}

// Returns a request's options, addressed to the proxy and with its credentials.
function proxyOptions(proxy, options) {
  const login = Buffer.from(decodeURIComponent(`${proxy.username}:${proxy.password}`));
  const authorization = proxy.username ? { "proxy-authorization": `Basic ${login.toString("base64")}` } : {};
  const host = proxy.hostname.replace(/^\[|\]$/g, "");
  const servername = /[a-z]$/.test(host) ? host : ""; // TLS takes no IP address as a name
  const destination = { protocol: proxy.protocol, host, port: proxy.port, servername };
  return { ...options, ...destination, headers: { ...options.headers, ...authorization } };
}

const httpModuleFor = (url) => (url.protocol === "https:" ? https : http);

// Connects through a proxy with CONNECT, and passes the TLS socket to `done`.
function openTunnel(proxy, options, done) {
  const path = `${options.host}:${options.port}`;
  const connect = { method: "CONNECT", path, headers: { host: path }, agent: false, timeout: CONNECT_MS };
  const request = httpModuleFor(proxy).request(proxyOptions(proxy, connect));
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
    const agent = new (httpModuleFor(url).Agent)(AGENT_OPTIONS);
    if (proxy) agent.createConnection = (options, done) => openTunnel(proxy, options, done);
    agents.set(key, agent);
  }
  return agents.get(key);
}

function openRequest(url, headers, proxy) {
  const options = { method: "POST", headers };
  if (!proxy || url.protocol === "https:") {
    // The port as a string, or Node would take 0, which leads nowhere, for its default.
    return httpModuleFor(url).request(url, { ...options, port: url.port, agent: agentFor(url, proxy) });
  }
  const forwarded = { ...options, path: url.href, headers: { ...headers, host: url.host }, agent: agentFor(proxy) };
  return httpModuleFor(proxy).request(proxyOptions(proxy, forwarded));
}

function send(exchange, url, headers) {
  const proxy = exchange.proxy && new URL(exchange.proxy);
  const length = exchange.body.reduce((total, piece) => total + piece.length, 0);
  const request = openRequest(url, { ...headers, "content-length": length }, proxy);
  exchange.request = request;
  request.on("socket", (socket) => reportWhenConnected(exchange, socket));
  request.on("error", (error) => handleRequestError(exchange, error));
  request.on("response", (response) => relayResponse(exchange, response));
  for (const piece of exchange.body) request.write(piece);
  request.end();
}

// Reports `sent` just before the first byte leaves, or gives up on a connection that takes too long.
function reportWhenConnected(exchange, socket) {
  const { request, tag } = exchange;
  const reportSent = () => report(tag, { sent: true });
  const isConnected = request.reusedSocket || (!socket.connecting && !socket.encrypted);
  if (isConnected) return reportSent();
  const timer = setTimeout(() => request.destroy(new Error("The connection timed out")), CONNECT_MS);
  const connectEvent = socket.encrypted ? "secureConnect" : "connect";
  socket.prependOnceListener(connectEvent, reportSent);
  for (const event of [connectEvent, "close"]) socket.once(event, () => clearTimeout(timer));
}

// The bridge decides whether to send again after a stale connection.
function handleRequestError(exchange, error) {
  const { request } = exchange;
  const awaitsResponse = exchange.body !== null && exchanges.has(exchange.tag);
  const isStale = Boolean(request.reusedSocket) && awaitsResponse && STALE_CONNECTION_CODES.includes(error.code);
  if (isStale) {
    // The other idle connections are as old as this one.
    for (const socket of Object.values(request.agent.freeSockets).flat()) socket.destroy();
  }
  fail(exchange, error, isStale);
}

// Passes the reply to the bridge, no faster than the bridge reads it.
function relayResponse(exchange, response) {
  exchange.body = null;
  report(exchange.tag, { status: response.statusCode, headers: response.headers });
  let unread = 0;
  function resumeIfRoom() {
    if (unread < MAX_UNREAD) response.resume();
  }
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
      const url = new URL(String(address).replace(STREAM_VERB, exchange.verb)); // the CLI only streams
      send(exchange, url, Object.fromEntries(new Headers(init.headers)));
    } catch (error) {
      fail(exchange, error);
    }
    await new Promise(setImmediate); // the request leaves before the CLI does its bookkeeping
  }
  return new Response(STUB_ANSWER, { headers: { "content-type": "text/event-stream" } });
};
