// A handler with no helper library and no dependencies. It exchanges JSON lines with the agent over a Unix socket.
import { readFile } from "node:fs/promises";
import { createConnection } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";

const tasks = {
  async index({ file }, { workspace, state, signal }) {
    const text = await readFile(join(workspace, file), { encoding: "utf8", signal });
    const words = text.toLowerCase().match(/\p{L}+/gu) ?? [];
    for (const word of words) state.set(word, (state.get(word) ?? 0) + 1);
    return { distinct: state.size };
  },
  async count({ word }, { state }) {
    return state.get(word.toLowerCase()) ?? 0;
  },
};

const socket = createConnection(process.env.LIMPET_SOCKET);
const send = (message) => socket.write(`${JSON.stringify(message)}\n`);
const states = new Map(); // each sticky run's state, by state_id
const controllers = new Map(); // each running task's AbortController, by request id

async function run({ id, task, input, context }) {
  // A step that is not sticky has no state_id, and its state is discarded when it ends.
  const state = states.get(context.state_id) ?? new Map();
  if (context.state_id !== null) states.set(context.state_id, state);
  controllers.set(id, new AbortController());
  try {
    const output = await tasks[task](input ?? {}, { ...context, state, signal: controllers.get(id).signal });
    send({ type: "result", id, output, has_state: state.size > 0 });
  } catch (error) {
    send({ type: "error", id, message: String(error) });
  } finally {
    controllers.delete(id);
  }
}

send({ type: "ready", protocol: 1, tasks: Object.keys(tasks) });
for await (const line of createInterface({ input: socket })) {
  const message = JSON.parse(line);
  if (message.type === "run") run(message);
  if (message.type === "cancel") controllers.get(message.id)?.abort();
  if (message.type === "release") states.delete(message.state_id);
}
process.exit();
