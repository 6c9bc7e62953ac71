# Scrapes a bridge on this machine. Paths are relative to this file.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: geminibridge
    authorization:
      # It holds what `geminibridge client add prometheus --monitor` printed.
      credentials_file: geminibridge.token
    static_configs:
      - targets: ["127.0.0.1:11434"]
