// The arrays of a job. A file is sent at once, and its row shows what was read from it.
import { button, el, errorBox, hint, options, show } from "../dom.js";
import { percent } from "../words.js";
import { MEASURED, ROLES, guessedRole, roleNamed } from "./roles.js";
import { Parcel } from "./sending.js";

const READ_OPTIONS = { dataset: "Array or column", decimal: "Decimal mark", separator: "Separator", dtype: "Raw type", shape: "Raw shape" };

export class Sources {
  all = [];
  node = el("ul", { class: "sources", "aria-live": "polite" });

  constructor(onChange) {
    this.onChange = onChange;
  }

  get ready() {
    return this.all.filter((source) => source.info);
  }

  withRole(...roles) {
    return this.ready.find((source) => roles.includes(source.role));
  }

  add(source, before) {
    this.all.push(source);
    this.node.insertBefore(source.node, before?.node ?? null);
    this.onChange(source);
  }

  remove(source) {
    this.all = this.all.filter((other) => other !== source);
    source.node.remove();
    if (!this.all.some((other) => other.parcel === source.parcel)) source.parcel?.discard();
    this.onChange(source);
  }

  addFiles(files) {
    // Numbered frames, and a master with its data files, each make one array.
    const hasMaster = files.some((file) => /master|\.nxs$/i.test(file.name));
    const groups = Map.groupBy(files, (file) => (hasMaster && /\.(h5|nxs|hdf5)$/i.test(file.name) ? "/" : file.name.replace(/\d+/g, "#")));
    for (const group of groups.values()) this.add(new Upload(this, new Parcel(group), {}));
  }

  addInputsOf({ id, inputs }) {
    for (const [name, info] of Object.entries(inputs)) {
      const source = new Source(this, info.filename ?? ROLES[name] ?? name);
      Object.assign(source, { reference: { job: id, array: name }, path: `/page/jobs/${id}/inputs/${name}` });
      source.describe(info, name);
      this.add(source);
    }
  }

  /** Reading one file can begin the reading of its other arrays. */
  async settled() {
    while (this.all.some((source) => source.reading)) await Promise.all(this.all.map((source) => source.reading));
  }
}

class Source {
  info = null;
  choices = [];

  constructor(sources, name) {
    Object.assign(this, { sources, name });
    this.roles = el("select", { "aria-label": `What ${name} holds`, hidden: true, onchange: () => sources.onChange(this) }, options(ROLES));
    this.outcome = el("div");
    this.node = el("li", {},
      el("div", { class: "name" }, el("strong", {}, name), button("×", () => sources.remove(this), { class: "link", "aria-label": `Remove ${name}`, title: "Remove" })),
      this.outcome, this.roles);
  }

  get role() {
    return this.roles.value;
  }

  describe(info, role) {
    const facts = [info.layout ?? info.format, info.shape.join(" × "), info.dtype, info.sparse && "sparse", info.columns?.join(", ")];
    this.info = info;
    this.roles.hidden = false;
    this.roles.value ||= role;
    show(this.outcome, hint(facts.filter(Boolean).join(" · ")), info.notes.map((note) => hint(note)));
  }
}

class Upload extends Source {
  constructor(sources, parcel, readOptions) {
    const [first, ...others] = parcel.files;
    const name = others.length ? `${first.name} and ${others.length} more` : first.name;
    super(sources, readOptions.dataset ? `${name}: ${readOptions.dataset}` : name);
    Object.assign(this, { parcel, readOptions, stem: first.name.replace(/\.[^.]*$/, "") });
    const fields = Object.entries(READ_OPTIONS).map(([option, text]) => el("label", {}, text,
      el("input", { value: readOptions[option], oninput: ({ target }) => { readOptions[option] = target.value; } })));
    this.node.append(el("details", {}, el("summary", {}, "Read it differently"), el("div", { class: "fields" }, fields), button("Read again", () => this.read())));
    this.read();
  }

  read() {
    this.reading ??= this.send().finally(() => {
      this.reading = null;
      this.sources.onChange(this);
    });
  }

  async send() {
    const [bar, words] = [el("progress", { "aria-label": `Sending ${this.name}` }), hint("Reading…")];
    Object.assign(this, { info: null, choices: [] });
    this.roles.hidden = true;
    show(this.outcome, bar, words);
    try {
      const info = await this.parcel.read(this.readOptions, (share) => {
        words.textContent = share < 1 ? `Sending, ${percent(share)}` : "Reading…";
        if (share < 1) bar.value = share;
        else bar.removeAttribute("value");
      });
      if (info.choices) return this.offerChoices(info);
      Object.assign(this, { reference: { id: info.id }, path: `/page/arrays/${info.id}` });
      this.describe(info, guessedRole(this.readOptions.dataset || this.stem, info));
    } catch (error) {
      if (error.status === 404) this.parcel.ids.clear();  // the service gave them up
      const { cause, mend } = error.problem ?? {};
      show(this.outcome, errorBox(cause ? { message: `${cause} ${mend}` } : error));
    }
  }

  /** Arrays whose names say what they are are taken, with the largest of the rest if need be. */
  offerChoices({ choices, cause }) {
    this.choices = choices;
    const use = (dataset) => this.sources.add(new Upload(this.sources, this.parcel, { ...this.readOptions, dataset }), this);
    const named = this.choices.filter((name) => roleNamed(name) !== undefined);
    const areDistinct = new Set(named.map(roleNamed)).size === named.length;
    const taken = areDistinct && !this.readOptions.dataset ? named : [];
    const largest = this.choices.find((name) => !named.includes(name));
    if (taken.length && largest && !taken.some((name) => MEASURED.includes(roleNamed(name)))) taken.unshift(largest);
    taken.forEach(use);
    const others = this.choices.filter((name) => !taken.includes(name));
    const buttons = el("div", { class: "actions" }, others.map((name) => button(`Use ${name}`, () => use(name), { class: "small" })));
    if (!others.length) this.sources.remove(this);
    else if (taken.length) show(this.outcome, el("details", {}, el("summary", {}, "Its other arrays"), hint(cause), buttons));
    else show(this.outcome, hint(cause), buttons);
  }
}
