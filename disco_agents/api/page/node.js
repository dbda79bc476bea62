// Talking to the node.

const SILENCE_LIMIT = 5000;
const RETRY_DELAY = 1000;

// A datapath id has 64 bits, and a number here only 53.
const parse = (text) => JSON.parse(text.replace(/"(switch|dpid)":(\d+)/g, '"$1":"$2"'));

function authorization() {
  const token = sessionStorage.getItem("token");
  return token ? { Authorization: `Bearer ${token.replace(/[^!-~]/g, "?")}` } : {};
}

export async function call(method, path, body, warn = () => {}) {
  const headers = { ...authorization(), "Content-Type": "application/json" };
  const response = await fetch(path, { method, headers, body: JSON.stringify(body) }).catch(() => {
    throw new Error("The node does not answer.");
  });
  const answer = parse(await response.text());
  if (!response.ok) throw new Error(answer.error);
  if (response.headers.has("Disco-Warning")) warn(response.headers.get("Disco-Warning"));
  return answer;
}

// Follows the feed for ever. It is read with fetch, because EventSource cannot send a token.
export async function follow({ heard, lost, askForToken }) {
  for (;;) {
    const stop = new AbortController();
    let watchdog = setTimeout(() => stop.abort(), SILENCE_LIMIT);
    let reason = "";
    try {
      const response = await fetch("ui/feed", { headers: authorization(), signal: stop.signal });
      if (response.status === 401) {
        clearTimeout(watchdog);
        sessionStorage.setItem("token", await askForToken(Boolean(sessionStorage.getItem("token"))));
        continue;
      }
      if (!response.ok) reason = (await response.json()).error;
      else {
        for await (const sections of messages(response)) {
          clearTimeout(watchdog);
          queueMicrotask(() => heard(sections)); // So that a fault in drawing is not taken for a lost node.
          watchdog = setTimeout(() => stop.abort(), SILENCE_LIMIT);
        }
      }
    } catch {
      // The banner says it.
    }
    clearTimeout(watchdog);
    stop.abort();
    lost(reason);
    await new Promise((resolve) => setTimeout(resolve, RETRY_DELAY));
  }
}

async function* messages(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let part; !(part = await reader.read()).done; ) {
    const texts = (rest + part.value).split("\n\n");
    rest = texts.pop();
    const matches = texts.map((text) => /^event: (\w+)\ndata: (.*)$/s.exec(text)).filter(Boolean);
    yield Object.fromEntries(matches.map(([, name, data]) => [name, parse(data)]));
  }
}
