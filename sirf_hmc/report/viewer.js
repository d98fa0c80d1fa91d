// The slice viewer. It follows volumes.js in one script. Names are only ever set as text.
const root = document.getElementById("viewer");
const OUTSIDE = [58, 63, 71];
const lengthUnit = data.unit === "mm" ? "mm" : "voxels";
let at = data.focus;

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

const short = (value, digits) => String(Number(value.toPrecision(digits)));
const flat = (plane, row, column) =>
  at[plane.axis] * strides[plane.axis] + row * strides[plane.rows] + column * strides[plane.columns];

const topOf = (layer) => layer.top * 2 ** -brightness.value;

// `voxel` gives the index to show at a row and column. `grey` is the map to draw it over, if any.
function paint(context, layer, rows, columns, voxel, grey) {
  const [top, share] = [topOf(layer), grey ? Number(fusion.value) : 1];
  const outside = anatomy ? [0, 0, 0] : OUTSIDE;
  const image = new ImageData(columns, rows);
  image.data.fill(255);
  for (let row = 0; row < rows; row++) {
    for (let column = 0; column < columns; column++) {
      const index = voxel(row, column);
      const colour = support[index] ? layer.colours[Math.min(Math.round((255 * layer.shown[index]) / top), 255)] : outside;
      const under = grey ? (1 - share) * grey[index] : 0;
      for (let channel = 0; channel < 3; channel++) {
        image.data[4 * (row * columns + column) + channel] = share * colour[channel] + under;
      }
    }
  }
  const small = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  small.getContext("2d").putImageData(image, 0, 0);
  context.imageSmoothingEnabled = false;
  context.drawImage(small, 0, 0, context.canvas.width, context.canvas.height);
}

function outline(holds, plane, width, height) {
  const [rows, columns] = [shape[plane.rows], shape[plane.columns]];
  const inside = (row, column) => {
    const index = flat(plane, row, column);
    return row >= 0 && row < rows && column >= 0 && column < columns && holds(index);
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

function annotate(context, marks, x = -9, y = -9) {
  const { width, height } = context.canvas;
  Object.assign(context, { fillStyle: "white", font: "bold 26px sans-serif", textAlign: "center", textBaseline: "middle" });
  const places = [[width / 2, 26], [width / 2, height - 24], [24, height / 2], [width - 24, height / 2]];
  Object.assign(context, { strokeStyle: "#14171c", lineWidth: 5 });
  marks.forEach((mark, side) => {
    context.strokeText(mark, ...places[side]);
    context.fillText(mark, ...places[side]);
  });
  // Ticks at the edges show the chosen voxel without hiding it.
  for (const tick of [[x - 1, 0, 2, 10], [x - 1, height - 10, 2, 10], [0, y - 1, 10, 2], [width - 10, y - 1, 10, 2]]) {
    context.fillRect(...tick);
  }
}

function drawProjection({ canvas, view, found, marks }) {
  const [context, columns] = [canvas.getContext("2d"), view.rays.length];
  paint(context, layers[0], view.rows, columns, (row, column) => found[row * columns + column], null);
  annotate(context, marks);
}

function describe() {
  const place = data.affine.map(([a, b, c, d]) => short(Math.round(10 * (a * at[0] + b * at[1] + c * at[2] + d)) / 10, 6));
  const index = at[0] * strides[0] + at[1] * strides[1] + at[2];
  const [mean, sd] = layers.map((layer) => short(layer.values[index], 2));
  let value = support[index] ? `about ${mean} ± ${sd} in this voxel` : "outside the support";
  if (support[index] && fwhm) value += `, shown smoothed as ${short(layers[0].shown[index], 2)}`;
  if (support[index] && !trusted[index]) value += " (the detector barely sees this slice)";
  return `X ${place[0]}, Y ${place[1]}, Z ${place[2]} ${data.unit}: ${value}`;
}

function draw() {
  for (const plane of planes) {
    const width = plane.canvases[0].width / shape[plane.columns];
    const height = plane.canvases[0].height / shape[plane.rows];
    const paths = outlines.checked ? regions.map((region) => outline((index) => bit(region.bits, index), plane, width, height)) : [];
    const skin = anatomy && outlines.checked && outline((index) => anatomy[index] > data.skin, plane, width, height);
    layers.forEach((layer, number) => {
      const context = plane.canvases[number].getContext("2d");
      paint(context, layer, shape[plane.rows], shape[plane.columns], (row, column) => flat(plane, row, column), layer.fused && anatomy);
      if (skin && !layer.fused) Object.assign(context, { strokeStyle: "#9aa3af", lineWidth: 2 }).stroke(skin);
      // A dark edge keeps an outline visible on a hot area.
      for (const path of paths) Object.assign(context, { strokeStyle: "#000a", lineWidth: 6, lineCap: "square" }).stroke(path);
      paths.forEach((path, index) => {
        Object.assign(context, { strokeStyle: regions[index].colour, lineWidth: 3 }).stroke(path);
      });
      annotate(context, plane.marks, (at[plane.columns] + 0.5) * width, (at[plane.rows] + 0.5) * height);
    });
    plane.slider.value = at[plane.axis];
  }
  projections.forEach(drawProjection);
  for (const { layer, ticks } of colourBars) {
    ticks.forEach((tick, step) => (tick.textContent = (step ? "" : "≥ ") + short(topOf(layer) * (1 - step / 2), 3)));
  }
  readout.textContent = describe();
}

const widthText = () => (Number(smoothing.value) ? `${short(Number(smoothing.value), 3)} ${lengthUnit} FWHM` : "none");

function resmooth() {
  fwhm = Number(smoothing.value);
  smoothingText.textContent = widthText();
  for (const layer of layers) {
    layer.shown = layer.smoothed ? smooth(layer.values, fwhm) : layer.values;
    layer.label.textContent = layer.name + (!fwhm ? "" : layer.smoothed ? ", smoothed" : ", unsmoothed");
  }
  for (const projection of projections) projection.found = hottest(projection.view);
  draw();
}

function moveTo(changes) {
  at = at.map((old, axis) => Math.max(0, Math.min(Math.floor(changes[axis] ?? old), shape[axis] - 1)));
  draw();
}

const [projections, colourBars] = [[], []];
let fwhm;

const bar = add(root, "div", { className: "bar" });
for (const region of regions) {
  add(bar, "button", { textContent: region.name, onclick: () => moveTo(region.centre) }).style.borderColor = region.colour;
}
const outlines = add(add(bar, "label", { textContent: "Outlines" }), "input", { type: "checkbox", checked: true, oninput: draw });
outlines.parentNode.style.display = regions.length || anatomy ? "" : "none";
const controls = add(root, "div", { className: "bar" });
const slider = (textContent, properties) =>
  add(add(controls, "label", { textContent }), "input", { type: "range", oninput: draw, ...properties });
const brightness = slider("Brightness", { min: -4, max: 4, step: 0.25, value: 0 });
const fusion = anatomy && slider("Fusion: map", { min: 0, max: 1, step: 0.05, value: data.fusion });
fusion?.after("activity");
// Smoothing a large image takes a moment, so it waits until the slider is let go.
const widest = 2 * data.fwhm || 5;
const smoothing = slider("Smoothing, for display only", {
  min: 0, max: widest, step: widest / 10, value: data.fwhm,
  oninput: () => (smoothingText.textContent = widthText()), onchange: resmooth,
});
const smoothingText = add(smoothing.parentNode, "span");
const readout = add(root, "output");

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

function addCanvas(parent, across, down, ariaLabel) {
  return add(parent, "canvas", { width: Math.ceil(2 * scale * across), height: Math.ceil(2 * scale * down), ariaLabel });
}

function addColourBar(layer) {
  const colourBar = add(grid, "div", { className: "scale" });
  const stops = layer.colours.filter((_, code) => code % 15 === 0).map((colour) => `rgb(${colour})`);
  add(colourBar, "div", { className: "ramp" }).style.background = `linear-gradient(to top, ${stops})`;
  const ticks = add(colourBar, "div", { className: "ticks" });
  colourBars.push({ layer, ticks: [0, 1, 2].map(() => add(ticks, "span")) });
}

// A click goes to the voxel that gave the pixel its colour.
function addProjection(canvas, view, marks) {
  const projection = { canvas, view, marks };
  canvas.onpointerdown = (event) => {
    const row = Math.floor((event.offsetY / canvas.clientHeight) * view.rows);
    const index = projection.found[row * view.rays.length + Math.floor((event.offsetX / canvas.clientWidth) * view.rays.length)];
    if (index >= 0) moveTo(strides.map((stride, axis) => Math.floor(index / stride) % shape[axis]));
  };
  projections.push(projection);
  return projection;
}

function addProjections() {
  add(grid, "div", { className: "name", textContent: "MIP of the mean" });
  const cell = add(grid, "div");
  const canvas = addCanvas(cell, diagonal, extent[0], "MIP, turning");
  const turning = addProjection(canvas, turnedView(30), planes[1].marks.slice(0, 2));
  const turn = add(add(cell, "label", { textContent: "Turn", className: "turn" }), "input", {
    type: "range", min: 0, max: 360, step: 5, value: 30,
    oninput: () => {
      turning.view = turnedView(Number(turn.value));
      turning.found = hottest(turning.view);
      drawProjection(turning);
    },
  });
  for (const plane of planes.slice(1)) {
    addProjection(addCanvas(grid, extent[plane.columns], extent[0], `MIP, ${plane.name}`), straightView(plane), plane.marks);
  }
  addColourBar(layers[0]);
}

for (const layer of layers) {
  layer.label = add(grid, "div", { className: "name" });
  for (const plane of planes) {
    const canvas = addCanvas(grid, extent[plane.columns], extent[plane.rows], `${layer.name}, ${plane.name}`);
    canvas.onpointerdown = canvas.onpointermove = (event) => {
      if (!event.buttons) return;
      moveTo({
        [plane.columns]: (event.offsetX / canvas.clientWidth) * shape[plane.columns],
        [plane.rows]: (event.offsetY / canvas.clientHeight) * shape[plane.rows],
      });
    };
    plane.canvases.push(canvas);
  }
  addColourBar(layer);
  if (layer === layers[0] && planes.length === 3) addProjections();
}
resmooth();
