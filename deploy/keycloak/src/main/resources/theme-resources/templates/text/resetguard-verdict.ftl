<#ftl output_format="plainText">
${msg(verdict, realmName)}
