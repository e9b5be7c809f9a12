// Draws a measurement's shapes over its frame.

// Okabe and Ito's sky blue and orange, which stay distinct under colour blindness.
const [FIT, CENTER] = ["#56b4e9", "#e69f00"];
const MARK_PX = 9;

/** `place` turns a frame's [x, y] into the canvas's, on which y runs downward. */
export function drawOverlay(pen, shapes, place, zoom) {
  for (const shape of shapes) {
    const [x, y] = place(shape.center ?? shape.start);
    const path = new Path2D();
    if (shape.shape === "ellipse") {
      const [a, b] = shape.semi_axes;
      path.ellipse(x, y, a * zoom, b * zoom, (-shape.angle_deg * Math.PI) / 180, 0, 2 * Math.PI);
    } else if (shape.shape === "line") {
      path.moveTo(x, y);
      path.lineTo(...place(shape.end));
    } else if (shape.shape === "spot") {
      path.arc(x, y, Math.max(MARK_PX, 6 * zoom), 0, 2 * Math.PI);
    } else {
      path.addPath(
        new Path2D(`M${x - MARK_PX} ${y}h${2 * MARK_PX}M${x} ${y - MARK_PX}v${2 * MARK_PX}`),
      );
    }
    outline(pen, path, shape.shape === "center" ? CENTER : FIT);
  }
}

/** With a dark edge, to show on any grey. */
export function outline(pen, path, colour) {
  for (const [strokeStyle, lineWidth] of [
    ["#000a", 3.2],
    [colour, 1.5],
  ]) {
    Object.assign(pen, { strokeStyle, lineWidth }).stroke(path);
  }
}
