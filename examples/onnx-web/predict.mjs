// Run a softforest graph with onnxruntime-web, the runtime that a browser uses.
//
//     npm install
//     node predict.mjs MODEL.onnx ROWS.json
//
// ROWS.json is an array of rows. A row is an array of cells in training order, with null for a gap.
// The graph's outputs are printed as one JSON object.
import { readFile } from "node:fs/promises";
import * as ort from "onnxruntime-web";

function toNumber(cell) {
  if (cell === null) return NaN;
  if (typeof cell === "number" || typeof cell === "boolean") return Number(cell);
  throw new Error(`Expected a number or null; got ${JSON.stringify(cell)}.`);
}

function toTensor(type, cells, shape) {
  if (type === "string") return new ort.Tensor(type, cells.map((cell) => String(cell ?? "")), shape);
  const Values = type === "float64" ? Float64Array : Float32Array;
  return new ort.Tensor(type, Values.from(cells, toNumber), shape);
}

// An all-numeric model has one input for all columns, and a model with text has one for each.
function toFeeds(session, rows) {
  const inputs = session.inputMetadata.filter(({ type }) => type !== "bool");
  const mask = session.inputMetadata.find(({ type }) => type === "bool");
  const nColumns = inputs.reduce((sum, { shape }) => sum + shape[1], 0);
  if (!Array.isArray(rows) || rows.some((row) => !Array.isArray(row) || row.length !== nColumns)) {
    throw new Error(`Expected an array of rows, each an array of ${nColumns} cells.`);
  }
  const feeds = {};
  inputs.forEach(({ name, type, shape: [, width] }, first) => {
    const cells = rows.flatMap((row) => row.slice(first, first + width));
    feeds[name] = toTensor(type, cells, [rows.length, width]);
  });
  if (mask) {
    const gaps = Uint8Array.from(rows.flat(), (cell) => cell === null);
    feeds[mask.name] = new ort.Tensor("bool", gaps, [rows.length, nColumns]);
  }
  return feeds;
}

function toRows({ type, data, dims: [nRows, width] }) {
  const values = Array.from(data, { int64: Number, bool: Boolean }[type]);
  if (width === undefined) return values;
  return Array.from({ length: nRows }, (_, row) => values.slice(row * width, (row + 1) * width));
}

async function predict(modelPath, rowsPath) {
  if (!rowsPath) throw new Error("Usage: node predict.mjs MODEL.onnx ROWS.json");
  ort.env.wasm.numThreads = 1;
  const session = await ort.InferenceSession.create(await readFile(modelPath));
  const rows = JSON.parse(await readFile(rowsPath, "utf8"));
  const outputs = await session.run(toFeeds(session, rows));
  return Object.fromEntries(session.outputNames.map((name) => [name, toRows(outputs[name])]));
}

try {
  console.log(JSON.stringify(await predict(...process.argv.slice(2))));
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
