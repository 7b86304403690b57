import "@fontsource-variable/inter";
import "@twbilling/widgets/styles.css";
import "./example.css";
import { StrictMode } from "react";
import { createRoot } from "react-dom/client";
import { App } from "./App.js";
import { listOrganizations } from "./backend.js";

const root = createRoot(document.getElementById("root") as HTMLElement);
const organizations = await listOrganizations();
root.render(
  <StrictMode>
    <App organizations={organizations} />
  </StrictMode>,
);
