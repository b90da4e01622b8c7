global:
  scrape_interval: 15s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: outrider
    authorization: { credentials_file: /run/secrets/api-key }
    static_configs:
      - targets: ["coordinator:8000"]
