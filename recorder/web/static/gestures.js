// Mouse, touch and keys on the plots, turned into calls on a `Scope`.

const LEAST_DRAG = 6;

export function followPointer(over, scope) {
  const timeAt = (event) => {
    const { left, width } = over.getBoundingClientRect();
    return scope.view[0] + (scope.span * Math.min(Math.max(event.clientX - left, 0), width)) / width;
  };
  let drag = null;

  over.addEventListener("pointerdown", (event) => {
    if (event.button || !event.isPrimary) return;
    over.setPointerCapture(event.pointerId);
    const cursor = scope.cursors[event.target.closest(".cursor")?.dataset.number];
    drag = { x: event.clientX, time: timeAt(event), view: scope.view, pans: event.shiftKey, cursor };
    if (cursor) scope.choose(cursor);
  });

  over.addEventListener("pointermove", (event) => {
    if (!drag || !event.isPrimary) return;
    drag.moved ||= Math.abs(event.clientX - drag.x) >= (drag.cursor ? 1 : LEAST_DRAG);
    if (!drag.moved) return;
    if (drag.cursor) scope.place(timeAt(event));
    else if (drag.pans) scope.look(...drag.view.map((t) => t - (scope.span * (event.clientX - drag.x)) / over.clientWidth));
    else scope.select([drag.time, timeAt(event)].sort((a, b) => a - b));
  });

  const end = (event) => {
    const [ended, selection] = [drag, scope.selection];
    drag = null;
    scope.select(null);
    if (!ended || event.type === "pointercancel") return;
    if (selection) scope.look(...selection);
    else if (!ended.moved && !ended.cursor) scope.place(ended.time);
  };
  over.addEventListener("pointerup", end);
  over.addEventListener("pointercancel", end);

  // The bare wheel is left to scroll the page. A pinch on a touchpad arrives with Ctrl.
  over.addEventListener("wheel", (event) => {
    if (!event.ctrlKey) return;
    event.preventDefault();
    scope.zoom(Math.exp(Math.min(Math.max(event.deltaY / 100, -0.4), 0.4)), timeAt(event));
  }, { passive: false });
}

export function followKeys(element, scope) {
  element.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.altKey || event.metaKey || event.target.matches("input, select")) return;
    const sideways = (sign) => () => (event.shiftKey ? scope.pan(sign / 4) : scope.step(sign));
    const action = {
      "+": () => scope.zoom(1 / 2),
      "=": () => scope.zoom(1 / 2),
      "-": () => scope.zoom(2),
      0: () => scope.lookAtAll(),
      f: () => scope.lookAtFault(),
      1: () => scope.goTo(scope.cursors[0]),
      2: () => scope.goTo(scope.cursors[1]),
      arrowleft: sideways(-1),
      arrowright: sideways(1),
    }[event.key.toLowerCase()];
    if (!action) return;
    event.preventDefault();
    action();
  });
}
