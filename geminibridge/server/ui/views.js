// A view is a <section id="view-NAME"> of index.html, shown at the address #NAME or #NAME/DETAIL.

import { byId, html } from "./draw.js";

const views = new Map();
const address = () => location.hash.slice(1).split("/");

// `refresh(status, detail)` is optional and may be async. While the view is shown, it is called
// after each reading of the status, and so also whenever the address changes.
export function addView(name, title, refresh) {
  const link = html("a", { href: `#${name}` }, title);
  views.set(name, { title, link, refresh });
  byId("views").append(link);
}

export const isViewAddress = () => !location.hash || views.has(address()[0]);

// The first view is the one for an address with no fragment.
const currentName = () => (views.has(address()[0]) ? address()[0] : [...views.keys()][0]);

export function showCurrentView() {
  for (const [name, { title, link }] of views) {
    const isCurrent = name === currentName();
    byId(`view-${name}`).hidden = !isCurrent;
    link.ariaCurrent = isCurrent ? "page" : null;
    if (isCurrent) document.title = `${title} · GeminiBridge`;
  }
}

export const refreshCurrentView = (status) => views.get(currentName()).refresh?.(status, address()[1]);
