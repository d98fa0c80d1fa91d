// The viewer's volumes, from viewer.py: unpacked, smoothed and projected.
const data = JSON.parse(document.getElementById("viewer-data").textContent);
const { shape, spacing, planes, layers, regions } = data;
const strides = [shape[1] * shape[2], shape[2], 1];
const extent = shape.map((n, axis) => n * spacing[axis]);
const diagonal = Math.hypot(extent[1], extent[2]);
const size = shape[0] * strides[0];
const FWHM_PER_SIGMA = Math.sqrt(8 * Math.LN2);

async function inflate(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

const bit = (bits, index) => (bits[index >> 3] >> (index & 7)) & 1;

async function inflateMask(text) {
  const bits = await inflate(text);
  return new Uint8Array(size).map((_, index) => bit(bits, index));
}

// The top two bytes of a float32 for each voxel of the support: all the first bytes, then all the second.
async function inflateFloats(text) {
  const bytes = await inflate(text);
  const words = new Uint32Array(size);
  for (let index = 0, next = 0; index < size; index++) {
    if (support[index]) words[index] = (bytes[next] << 24) | (bytes[bytes.length / 2 + next++] << 16);
  }
  return new Float32Array(words.buffer);
}

function blur(values, axis, fwhm) {
  const sigma = fwhm / FWHM_PER_SIGMA / spacing[axis];
  const reach = Math.round(3 * sigma);
  const taps = Float32Array.from({ length: 2 * reach + 1 }, (_, tap) => Math.exp(-0.5 * ((tap - reach) / sigma) ** 2));
  const [length, stride] = [shape[axis], strides[axis]];
  const result = new Float32Array(size);
  for (let index = 0; index < size; index++) {
    const value = values[index];
    if (!value) continue;
    const place = Math.floor(index / stride) % length;
    const last = Math.min(reach, length - 1 - place);
    for (let step = -Math.min(reach, place); step <= last; step++) result[index + step * stride] += value * taps[step + reach];
  }
  return result;
}

// As Display.smooth: a Gaussian mean within each part, so that neither the outside nor the noisy ends leak in.
function smooth(values, fwhm) {
  if (!fwhm) return values;
  const blurred = (volume) => [0, 1, 2].reduce((partly, axis) => blur(partly, axis, fwhm), volume);
  const result = new Float32Array(size);
  for (const part of parts) {
    const total = blurred(values.map((value, index) => value * part[index]));
    const weight = blurred(new Float32Array(part));
    for (let index = 0; index < size; index++) if (part[index]) result[index] = total[index] / weight[index];
  }
  return result;
}

// For each pixel of a view, the index of the hottest trusted voxel behind it, or -1.
// A view has `rows` that lie `stride` apart, and for each column a ray of offsets within a row.
function hottest({ rows, stride, rays }) {
  const values = layers[0].shown;
  const found = new Int32Array(rows * rays.length);
  for (let row = 0; row < rows; row++) {
    rays.forEach((ray, column) => {
      let [best, most] = [-1, -Infinity];
      for (const offset of ray) {
        const index = row * stride + offset;
        if (values[index] > most && trusted[index]) [best, most] = [index, values[index]];
      }
      found[row * rays.length + column] = best;
    });
  }
  return found;
}

function straightView(plane) {
  const ray = (column) => Array.from({ length: shape[plane.axis] }, (_, depth) => column * strides[plane.columns] + depth * strides[plane.axis]);
  return { rows: shape[plane.rows], stride: strides[plane.rows], rays: Array.from({ length: shape[plane.columns] }, (_, column) => ray(column)) };
}

// About the first axis: 0 degrees is the second plane's view, and 90 the third's. Every voxel falls on some ray.
function turnedView(degrees) {
  const [cos, sin] = [Math.cos, Math.sin].map((f) => f((degrees * Math.PI) / 180));
  const step = Math.max(spacing[1], spacing[2]);
  const rays = Array.from({ length: Math.ceil(diagonal / step) }, () => []);
  for (let y = 0; y < shape[1]; y++) {
    for (let x = 0; x < shape[2]; x++) {
      const along = cos * (x - (shape[2] - 1) / 2) * spacing[2] + sin * (y - (shape[1] - 1) / 2) * spacing[1];
      rays[Math.floor((along / diagonal + 0.5) * rays.length)].push(y * strides[1] + x);
    }
  }
  return { rows: shape[0], stride: strides[0], rays };
}

const support = await inflateMask(data.support);
const trusted = await inflateMask(data.trusted);
const parts = [trusted, support.map((inside, index) => inside - trusted[index])].filter((part) => part.includes(1));
const anatomy = data.anatomy && (await inflate(data.anatomy));
const [means, sds] = await Promise.all(data.volumes.map(inflateFloats));
const relative = sds.map((sd, index) => (means[index] > 0 ? (100 * sd) / means[index] : 0));
[means, sds, relative].forEach((values, number) => (layers[number].values = values));
for (const region of regions) region.bits = await inflate(region.bits);
