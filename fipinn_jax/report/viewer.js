// Draws the frames of viewer.py. Each stop of a slider is a computed frame, not a blend of two.
"use strict";
(() => {
  const root = document.getElementById("viewer");
  const data = JSON.parse(root.dataset.frames);
  const bytes = Uint8Array.from(atob(data.shares), (letter) => letter.charCodeAt(0));
  const shares = new Float32Array(bytes.buffer);
  const counts = data.ticks.map((ticks) => ticks.length);
  const strides = counts.map((_, i) => counts.slice(i + 1).reduce((a, b) => a * b, 1));
  const WIDTH = 460,
    HEIGHT = 350,
    ZOOM = 2;
  const BOX = { left: 84, top: 28, wide: 280, high: 276 };
  const short = (value) => String(Number(value.toPrecision(5)));
  const label = ([low, high], share) => {
    const value = low + share * (high - low);
    return short(Math.abs(value) < 1e-5 * (high - low) ? 0 : value);
  };
  const add = (parent, kind, more) =>
    Object.assign(parent.appendChild(document.createElement(kind)), more);
  const ends = (axis) => [data.ticks[axis][0], data.ticks[axis].at(-1)];

  const sliders = data.axes.slice(data.seen).map((name, i) => {
    const axis = data.seen + i,
      row = add(root, "label");
    const last = counts[axis] - 1;
    const input = add(row, "input", {
      type: "range",
      min: 0,
      max: last,
      value: last >> 1,
      oninput: draw,
    });
    return { name, axis, input, output: add(row, "output") };
  });
  const canvases = data.names.map(() =>
    add(root, "canvas", { width: ZOOM * WIDTH, height: ZOOM * HEIGHT }),
  );

  // Where the plane lies on the paper: its extent there, and the way back to its coordinates.
  function paper() {
    if (data.layout !== "disc" && data.layout !== "meridian") {
      return { extent: [ends(0), ends(1)], back: (x, y) => [x, y], names: data.axes };
    }
    const [cos, sin] = data.layout === "disc" ? [Math.cos, Math.sin] : [Math.sin, Math.cos];
    const extent = [cos, sin].map((f) => {
      const all = ends(0).flatMap((r) => data.ticks[1].map((angle) => r * f(angle)));
      return [Math.min(...all), Math.max(...all)];
    });
    const first = data.ticks[1][0],
      turn = 2 * Math.PI;
    const angle = (x, y) => (data.layout === "disc" ? Math.atan2(y, x) : Math.atan2(x, y));
    const back = (x, y) => [
      Math.hypot(x, y),
      first + ((((angle(x, y) - first) % turn) + turn) % turn),
    ];
    return { extent, back, names: ["", ""] };
  }

  function frame(pen, box, [across, up], names) {
    pen.strokeStyle = "#888";
    pen.lineWidth = 1;
    pen.strokeRect(box.left, box.top, box.wide, box.high);
    for (const share of [0, 0.5, 1]) {
      pen.textAlign = "center";
      pen.fillText(label(across, share), box.left + share * box.wide, box.top + box.high + 12);
      pen.textAlign = "right";
      pen.fillText(label(up, share), box.left - 5, box.top + (1 - share) * box.high);
    }
    pen.fillText(names[1], box.left - 5, box.top + box.high / 4);
    pen.textAlign = "center";
    pen.fillText(names[0], box.left + box.wide / 2, box.top + box.high + 30);
  }

  function curve(pen, start, range) {
    const box = { ...BOX, wide: 360 },
      [first, last] = ends(0);
    frame(pen, box, [ends(0), range], [data.axes[0], ""]);
    pen.beginPath();
    data.ticks[0].forEach((x, i) => {
      const share = shares[start + i * strides[0]];
      const joined = i > 0 && !Number.isNaN(shares[start + (i - 1) * strides[0]]);
      pen[joined ? "lineTo" : "moveTo"](
        box.left + (box.wide * (x - first)) / (last - first),
        box.top + box.high * (1 - share),
      );
    });
    Object.assign(pen, { strokeStyle: "#1f77b4", lineWidth: 2.5 }).stroke();
  }

  // Bilinear, over those corners of a cell that lie in the domain.
  function between(start, place) {
    const [i, j] = place.map(
      (at, axis) => ((at - ends(axis)[0]) / (ends(axis)[1] - ends(axis)[0])) * (counts[axis] - 1),
    );
    if (!(i >= 0 && j >= 0 && i <= counts[0] - 1 && j <= counts[1] - 1)) return NaN;
    const a = Math.min(Math.floor(i), counts[0] - 2),
      b = Math.min(Math.floor(j), counts[1] - 2);
    let sum = 0,
      total = 0;
    for (let corner = 0; corner < 4; corner++) {
      const row = a + (corner & 1),
        column = b + (corner >> 1);
      const share = shares[start + row * strides[0] + column * strides[1]];
      const weight = (1 - Math.abs(i - row)) * (1 - Math.abs(j - column));
      if (!Number.isNaN(share)) [sum, total] = [sum + weight * share, total + weight];
    }
    return total >= (data.outline.length ? 1e-9 : 0.5) ? sum / total : NaN;
  }

  function map(pen, start, range) {
    const { extent, back, names } = paper();
    const spans = extent.map(([low, high]) => high - low),
      box = { ...BOX };
    if (data.layout !== "free") {
      const scale = Math.min(box.wide / spans[0], box.high / spans[1]);
      [box.wide, box.high] = spans.map((span) => Math.round(span * scale));
    }
    const image = new ImageData(box.wide, box.high);
    for (let pixel = 0; pixel < box.wide * box.high; pixel++) {
      const x = extent[0][0] + (spans[0] * ((pixel % box.wide) + 0.5)) / box.wide;
      const y = extent[1][1] - (spans[1] * (Math.floor(pixel / box.wide) + 0.5)) / box.high;
      const colour = data.colours[Math.round(255 * between(start, back(x, y)))];
      if (colour) image.data.set(colour, 4 * pixel);
    }
    const sheet = Object.assign(document.createElement("canvas"), {
      width: box.wide,
      height: box.high,
    });
    sheet.getContext("2d").putImageData(image, 0, 0);
    const path = (line) => {
      const found = new Path2D();
      line.forEach(([x, y], i) => {
        if (x === null) return;
        const place = [
          box.left + (box.wide * (x - extent[0][0])) / spans[0],
          box.top + (box.high * (extent[1][1] - y)) / spans[1],
        ];
        found[i > 0 && line[i - 1][0] !== null ? "lineTo" : "moveTo"](...place);
      });
      return found;
    };
    pen.save();
    if (data.outline.length) pen.clip(path(data.outline), "evenodd");
    pen.drawImage(sheet, box.left, box.top);
    pen.restore();
    Object.assign(pen, { strokeStyle: "#000", lineWidth: 1.2 }).stroke(path(data.walls));
    pen.setLineDash([5, 3]);
    Object.assign(pen, { strokeStyle: "#f00" }).stroke(path(data.interfaces));
    pen.setLineDash([]);
    frame(pen, box, extent, names);
    const bar = box.left + box.wide + 8;
    pen.textAlign = "left";
    pen.fillText(label(range, 1), bar + 14, box.top);
    pen.fillText(label(range, 0), bar + 14, box.top + box.high);
    data.colours.forEach(([red, green, blue], i) => {
      pen.fillStyle = `rgb(${red} ${green} ${blue})`;
      pen.fillRect(bar, box.top + (box.high * (255 - i)) / 256, 10, box.high / 256 + 0.5);
    });
  }

  function draw() {
    let offset = 0;
    for (const { name, axis, input, output } of sliders) {
      output.textContent = `${name} = ${short(data.ticks[axis][input.value])}`;
      offset += input.value * strides[axis];
    }
    canvases.forEach((canvas, k) => {
      const pen = canvas.getContext("2d");
      pen.setTransform(ZOOM, 0, 0, ZOOM, 0, 0);
      pen.clearRect(0, 0, WIDTH, HEIGHT);
      Object.assign(pen, {
        font: "13px system-ui, sans-serif",
        fillStyle: "#222",
        textAlign: "center",
        textBaseline: "middle",
      });
      pen.fillText(data.names[k], WIDTH / 2, 12);
      (data.seen === 1 ? curve : map)(pen, k * counts[0] * strides[0] + offset, [
        data.lows[k],
        data.highs[k],
      ]);
    });
  }
  draw();
})();
