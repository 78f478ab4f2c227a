"use strict";

const REFRESH_MS = 500;

// Changes only the nodes that differ, so that focus, selections, clicks and open folds survive.
function patch(shown, fresh) {
  if (shown.nodeName !== fresh.nodeName) {
    shown.replaceWith(fresh);
  } else if (shown.nodeType !== Node.ELEMENT_NODE) {
    if (shown.nodeValue !== fresh.nodeValue) shown.nodeValue = fresh.nodeValue;
  } else if (!shown.isEqualNode(fresh)) {
    for (const name of shown.getAttributeNames()) {
      if (name !== "open" && !fresh.hasAttribute(name)) shown.removeAttribute(name);
    }
    for (const { name, value } of fresh.attributes) shown.setAttribute(name, value);
    const [before, after] = [[...shown.childNodes], [...fresh.childNodes]];
    after.forEach((node, at) => (before[at] ? patch(before[at], node) : shown.append(node)));
    before.slice(after.length).forEach((node) => node.remove());
  }
}

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(5000) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const shown of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(shown.id);
    if (fresh) patch(shown, fresh);
    else location.reload();
  }
  // A restarted coordinator has a new proof.
  const [proof, latest] = [document, page].map((root) => root.querySelector("[name=proof]"));
  if (proof && latest) proof.value = latest.value;
  else if (latest) location.reload();
}

async function keepFresh() {
  while (document.querySelector("[data-live]")) {
    await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
    if (document.hidden) continue;
    const answered = await refresh().then(() => true, () => false);
    document.getElementById("offline").hidden = answered;
  }
}

// Shows only the chosen example, and only the steps that its parties would take.
function tidy(form) {
  for (const fieldset of form.querySelectorAll("fieldset")) {
    fieldset.hidden = fieldset.dataset.example !== form.elements.example.value;
  }
  for (const role of form.querySelectorAll(".role")) {
    const step = role.querySelector(".step");
    step.hidden = !role.querySelector(".how").selectedOptions[0].hasAttribute("data-at-step");
    for (const option of step.querySelectorAll("[data-hedged-only]")) {
      option.disabled = !form.elements.hedged.checked;
    }
    if (step.selectedOptions[0]?.disabled) step.value = step.querySelector("option:enabled")?.value;
  }
}

for (const form of document.querySelectorAll("form[method=post]")) {
  form.addEventListener("change", () => tidy(form));
  addEventListener("pageshow", () => tidy(form));
  tidy(form);
}
keepFresh();
