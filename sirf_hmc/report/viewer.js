// The slice viewer. Its data come from viewer.py. Names are only ever set as text.
const data = JSON.parse(document.getElementById("viewer-data").textContent);
const root = document.getElementById("viewer");
const { shape, spacing, planes, layers, regions } = data;
const strides = [shape[1] * shape[2], shape[2], 1];
const extent = shape.map((n, axis) => n * spacing[axis]);
const OUTSIDE = [58, 63, 71];
let at = data.focus;

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

async function inflate(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

const decoded = (layer, code) => layer.largest * ((code - 1) / 254) ** 2;
const short = (value, digits) => String(Number(value.toPrecision(digits)));
const flat = (plane, row, column) =>
  at[plane.axis] * strides[plane.axis] + row * strides[plane.rows] + column * strides[plane.columns];

function paint(context, layer, plane, top) {
  const [rows, columns] = [shape[plane.rows], shape[plane.columns]];
  const palette = Array.from({ length: 256 }, (_, code) =>
    code ? layer.colours[Math.min(Math.round((255 * decoded(layer, code)) / top), 255)] : OUTSIDE);
  const image = new ImageData(columns, rows);
  image.data.fill(255);
  for (let row = 0; row < rows; row++) {
    for (let column = 0; column < columns; column++) {
      image.data.set(palette[layer.codes[flat(plane, row, column)]], 4 * (row * columns + column));
    }
  }
  const small = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  small.getContext("2d").putImageData(image, 0, 0);
  context.imageSmoothingEnabled = false;
  context.drawImage(small, 0, 0, context.canvas.width, context.canvas.height);
}

function outline(region, plane, width, height) {
  const [rows, columns] = [shape[plane.rows], shape[plane.columns]];
  const inside = (row, column) => {
    const index = flat(plane, row, column);
    return row >= 0 && row < rows && column >= 0 && column < columns && (region.bits[index >> 3] >> (index & 7)) & 1;
  };
  const path = new Path2D();
  const edge = (row, column, down, across) => {
    path.moveTo(column * width, row * height);
    path.lineTo((column + across) * width, (row + down) * height);
  };
  for (let row = 0; row < rows; row++) {
    for (let column = 0; column < columns; column++) {
      if (!inside(row, column)) continue;
      if (!inside(row - 1, column)) edge(row, column, 0, 1);
      if (!inside(row + 1, column)) edge(row + 1, column, 0, 1);
      if (!inside(row, column - 1)) edge(row, column, 1, 0);
      if (!inside(row, column + 1)) edge(row, column + 1, 1, 0);
    }
  }
  return path;
}

function annotate(context, plane, x, y) {
  const { width, height } = context.canvas;
  Object.assign(context, { fillStyle: "white", font: "bold 26px sans-serif", textAlign: "center", textBaseline: "middle" });
  const places = [[width / 2, 26], [width / 2, height - 24], [24, height / 2], [width - 24, height / 2]];
  Object.assign(context, { strokeStyle: "#14171c", lineWidth: 5 });
  plane.marks.forEach((mark, side) => {
    context.strokeText(mark, ...places[side]);
    context.fillText(mark, ...places[side]);
  });
  // Ticks at the edges show the chosen voxel without hiding it.
  for (const tick of [[x - 1, 0, 2, 10], [x - 1, height - 10, 2, 10], [0, y - 1, 10, 2], [width - 10, y - 1, 10, 2]]) {
    context.fillRect(...tick);
  }
}

function draw() {
  const top = (layer) => layer.top * 2 ** -brightness.value;
  for (const plane of planes) {
    const width = plane.canvases[0].width / shape[plane.columns];
    const height = plane.canvases[0].height / shape[plane.rows];
    const paths = outlines.checked ? regions.map((region) => outline(region, plane, width, height)) : [];
    layers.forEach((layer, number) => {
      const context = plane.canvases[number].getContext("2d");
      paint(context, layer, plane, top(layer));
      paths.forEach((path, index) => {
        Object.assign(context, { strokeStyle: regions[index].colour, lineWidth: 3, lineCap: "square" }).stroke(path);
      });
      annotate(context, plane, (at[plane.columns] + 0.5) * width, (at[plane.rows] + 0.5) * height);
    });
    plane.slider.value = at[plane.axis];
  }
  for (const layer of layers) {
    layer.ticks.forEach((tick, step) => (tick.textContent = (step ? "" : "≥ ") + short(top(layer) * (1 - step / 2), 3)));
  }
  const place = data.affine.map(([a, b, c, d]) => short(Math.round(10 * (a * at[0] + b * at[1] + c * at[2] + d)) / 10, 6));
  const index = at[0] * strides[0] + at[1] * strides[1] + at[2];
  const [mean, sd] = layers.map((layer) => short(decoded(layer, layer.codes[index]), 2));
  const value = layers[0].codes[index] ? `about ${mean} ± ${sd}` : "outside the support";
  readout.textContent = `X ${place[0]}, Y ${place[1]}, Z ${place[2]} ${data.unit}: ${value}`;
}

function moveTo(changes) {
  at = at.map((old, axis) => Math.max(0, Math.min(Math.floor(changes[axis] ?? old), shape[axis] - 1)));
  draw();
}

for (const layer of layers) layer.codes = await inflate(layer.codes);
for (const region of regions) region.bits = await inflate(region.bits);

const bar = add(root, "div", { className: "bar" });
for (const region of regions) {
  add(bar, "button", { textContent: region.name, onclick: () => moveTo(region.centre) }).style.borderColor = region.colour;
}
const outlines = add(add(bar, "label", { textContent: "Outlines" }), "input", { type: "checkbox", checked: true, oninput: draw });
outlines.parentNode.style.display = regions.length ? "" : "none";
const brightness = add(add(bar, "label", { textContent: "Brightness" }), "input", {
  type: "range", min: -2, max: 4, step: 0.25, value: 0, oninput: draw,
});
const readout = add(bar, "output");

// Columns are as wide as their planes, so all share one scale; no slice is taller than 380 pixels.
const grid = add(root, "div", { className: "grid" });
const widths = planes.map((plane) => extent[plane.columns]);
const total = widths.reduce((sum, width) => sum + width);
const tallest = Math.max(...planes.map((plane) => extent[plane.rows]));
const scale = Math.min(920 / total, 380 / tallest);
grid.style.gridTemplateColumns = `20px ${widths.map((width) => `minmax(0, ${Math.max(width * scale, 40)}px)`).join(" ")} 76px`;
add(grid, "span");
for (const plane of planes) {
  plane.canvases = [];
  plane.slider = add(add(grid, "label", { textContent: plane.name }), "input", {
    type: "range", min: 0, max: shape[plane.axis] - 1, hidden: shape[plane.axis] === 1,
    oninput: () => moveTo({ [plane.axis]: Number(plane.slider.value) }),
  });
}
add(grid, "span");
for (const layer of layers) {
  add(grid, "div", { className: "name", textContent: layer.name });
  for (const plane of planes) {
    const [width, height] = [plane.columns, plane.rows].map((axis) => Math.ceil(2 * scale * extent[axis]));
    const canvas = add(grid, "canvas", { width, height, ariaLabel: `${layer.name}, ${plane.name}` });
    canvas.onpointerdown = canvas.onpointermove = (event) => {
      if (!event.buttons) return;
      moveTo({
        [plane.columns]: (event.offsetX / canvas.clientWidth) * shape[plane.columns],
        [plane.rows]: (event.offsetY / canvas.clientHeight) * shape[plane.rows],
      });
    };
    plane.canvases.push(canvas);
  }
  const colourBar = add(grid, "div", { className: "scale" });
  const stops = layer.colours.filter((_, code) => code % 15 === 0).map((colour) => `rgb(${colour})`);
  add(colourBar, "div", { className: "ramp" }).style.background = `linear-gradient(to top, ${stops})`;
  const ticks = add(colourBar, "div", { className: "ticks" });
  layer.ticks = [0, 1, 2].map(() => add(ticks, "span"));
}
draw();
